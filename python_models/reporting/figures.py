"""What all plots share. No figure goes through pyplot, so none needs a screen."""

from typing import Any

from matplotlib.figure import Figure

from python_models import text
from python_models.training.run import Trained

MOST_LINES = 10  # the commonest types, where a plot has a line for each


def plain(label: str) -> str:
    """Users' text, so that matplotlib reads no formula in it."""
    label = text.printable(label)
    return (label if len(label) <= 32 else label[:31] + "…").replace("$", r"\$")


def canvas(
    rows: int = 1, columns: int = 1, height: float = 3.2, **options: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes as a flat list."""
    figure = Figure(figsize=(9, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).flatten()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, list(axes)


def legend(figure: Figure, lines: list[Any], names: list[str]) -> None:
    figure.legend(
        lines, [" " + plain(name) for name in names], loc="outside right upper", frameon=False
    )


def time_label(run: Trained, what: str) -> str:
    unit = run.manifest.data.vocabulary.get("time_unit")
    return f"{what} ({plain(unit)})" if unit else what


def learning_curves(run: Trained) -> Figure:
    # A training loss with terms of its own, as METP's, would flatten the other curve.
    apart = abs(run.history[-1]["train_loss"] - run.history[-1]["valid_loss"]) > 2
    figure, axes = canvas(1, 1 + apart, 2.6)
    epochs = [row["epoch"] for row in run.history]
    for axis, split, label in ((axes[0], "train", "training"), (axes[-1], "valid", "validation")):
        axis.plot(epochs, [row[f"{split}_loss"] for row in run.history], ".-", label=label)
    for axis in axes:
        axis.axvline(run.best_epoch, color="grey", linestyle=":", label="kept")
        axis.set(xlabel="epoch", ylabel="loss")
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.legend(frameon=False)
    return figure
