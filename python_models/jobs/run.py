"""The run as users hold it: a fitted model, whose methods are the jobs."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch

from python_models import files, text
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.evaluation.parameters import parameters
from python_models.jobs.evaluate import evaluate
from python_models.jobs.expect import expect
from python_models.jobs.forecast import forecast
from python_models.jobs.predict import predict
from python_models.jobs.report import report
from python_models.training import folders, processes
from python_models.training import run as runs
from python_models.training.run import State, Trained


class Run(Trained):
    """A fitted model. Its methods use the data that it was fitted on, unless they are given `data`.

    Example:
        run.expect(window="30d")  # who comes back, and how often
        run.forecast(events=5)  # what happens next, and when
        run.predict()  # how surprising each past event was
        run.evaluate()  # scores beside trivial predictors
    """

    evaluate = evaluate
    expect = expect
    parameters = parameters
    predict = predict
    report = report

    def forecast(self, data: Source | None = None, **options: Any) -> pd.DataFrame:
        """What follows each sequence: the next `events`, or all in a `window` or `until` a time.

        It takes every keyword of `models.forecast`, whose docstring names them and the columns.
        Ids, types and times have the data's own dtypes.
        """
        options.setdefault("own_dtypes", True)
        return forecast(self, data, **options)

    def save(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Writes the run to a folder, from which `load_run` opens it. Its data is not written.

        Raises:
            InputError: The folder holds a run and `overwrite` is not set, or it cannot be written.
        """
        folder = files.path_of(path)

        def write() -> None:
            with folders.locked(folder):
                if folders.holds_run(folder) and not overwrite:
                    raise InputError(
                        f"{folder} already holds a run. Pass `overwrite=True` or another path."
                    )
                folders.discard_next(folder)
                weights = State(self.model.state_dict(), self.notes, self.seen)
                runs.write_manifest(folder / folders.NEXT, self.manifest.placed_in(folder))
                runs.save_state(folder / folders.NEXT / folders.WEIGHTS, weights)
                folders.promote(folder)

        processes.on_first(write)
        return folder

    def at(self, path: Path | None, frame: pd.DataFrame | None) -> Self:
        """The same run, in this folder, and fitted on this DataFrame."""
        return replace(self, path=path, frame=frame)

    def _facts(self) -> dict[str, str]:
        record = self.manifest.data
        summary = self.summary()
        vocabulary = record.vocabulary
        source = "a DataFrame" if record.source is None else record.source
        sizes = [text.counted(number, things) for things, number in record.sizes.items()]
        facts = {"data": ", ".join([source, *sizes])}
        if roles := vocabulary.get("roles"):
            facts["columns"] = ", ".join(f"{role}={name!r}" for role, name in roles.items())
        if features := record.options.get("features"):
            facts["features"] = ", ".join(map(repr, features))
        if unit := vocabulary.get("time_unit"):
            facts["time unit"] = unit
        epochs = text.counted(summary["epochs"], "epochs")
        facts["training"] = (
            f"{epochs}{'' if self.finished else ', cut short'}; the best, "
            f"{self.best_epoch}, has validation loss {summary['valid_loss']:.4f}"
        )
        if self.strength is not None:
            facts["timing"] = f"a simple law, with {self.strength:.0%} of the network's correction"
        facts["folder"] = "none" if self.path is None else str(self.path)
        return facts

    def __repr__(self) -> str:
        lines = [text.printable(f"  {name:10} {fact}") for name, fact in self._facts().items()]
        return "\n".join([f"Run of {self.manifest.model}", *lines])


def load_run(
    path: str | Path | Run,
    device: str | torch.device = "cpu",
    sampling: dict[str, Any] | None = None,
) -> Run:
    """Opens a run folder. No code in it is ever run.

    Args:
        path: The folder that `fit` or `Run.save` wrote.
        device: Where the model goes.
        sampling: Overrides the model's sampling settings.

    Raises:
        InputError: The folder holds no run, a damaged one, or one of a newer format.
    """
    opened = runs.open_run(path, device, sampling)
    return opened if isinstance(opened, Run) else Run(**vars(opened))
