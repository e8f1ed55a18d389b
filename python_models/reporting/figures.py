"""What all plots share. No figure goes through pyplot, so none needs a screen."""

from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from python_models import text
from python_models.training.run import Trained

MOST_LINES = 10  # the commonest types, where a plot has a line for each
LONGEST_LABEL = 32  # characters


def plain(label: str) -> str:
    """Users' text as a short label, in which matplotlib reads no formula."""
    label = text.printable(label)
    if len(label) > LONGEST_LABEL:
        label = label[: LONGEST_LABEL - 1] + "…"
    return label.replace("$", r"\$")


def canvas(
    rows: int = 1,
    columns: int = 1,
    height: float = 3.2,
    *,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure, and its axes as a flat list."""
    figure = Figure(figsize=(9, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey).flatten()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, list(axes)


def legend(figure: Figure, lines: Sequence[Artist], names: list[str]) -> None:
    # The space keeps a name that starts with an underscore, which older matplotlib leaves out.
    labels = [" " + plain(name) for name in names]
    figure.legend(lines, labels, loc="outside right upper", frameon=False)


def time_label(run: Trained, what: str) -> str:
    unit = run.manifest.data.vocabulary.get("time_unit")
    return f"{what} ({plain(unit)})" if unit else what


def learning_curves(run: Trained) -> Figure:
    epochs = [row["epoch"] for row in run.history]
    train_losses = [row["train_loss"] for row in run.history]
    valid_losses = [row["valid_loss"] for row in run.history]
    # A training loss with terms of its own, as METP's, would flatten the other curve.
    are_far_apart = abs(train_losses[-1] - valid_losses[-1]) > 2
    figure, axes = canvas(columns=2 if are_far_apart else 1, height=2.6)
    axes[0].plot(epochs, train_losses, ".-", label="training")
    axes[-1].plot(epochs, valid_losses, ".-", label="validation")
    for axis in axes:
        axis.axvline(run.best_epoch, color="grey", linestyle=":", label="kept")
        axis.set(xlabel="epoch", ylabel="loss")
        axis.locator_params(axis="x", integer=True)
        axis.legend(frameon=False)
    return figure
