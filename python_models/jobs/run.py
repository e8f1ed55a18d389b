"""The run as users hold it: a fitted model, whose methods are the jobs."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch

from python_models import files, text
from python_models.data.formats.source import Source
from python_models.data.options import HeldTable
from python_models.errors import InputError
from python_models.evaluation.parameters import parameters
from python_models.jobs.effects import effects
from python_models.jobs.evaluate import evaluate
from python_models.jobs.expect import expect
from python_models.jobs.forecast import forecast
from python_models.jobs.predict import predict
from python_models.jobs.remaining import remaining
from python_models.jobs.report import report
from python_models.jobs.totals import totals
from python_models.training import folders, processes
from python_models.training import run as runs
from python_models.training.run import State, Trained


class Run(Trained):
    """A fitted model, as `fit` and `load_run` return it.

    Its methods use the data that it was fitted on, unless they are given `data`. Eight of them are
    functions of this page, with the run as their first argument, and are described there:

    | Method | Function | What it gives |
    |---|---|---|
    | `run.expect(window="30d")` | `models.expect` | Who comes back, and how often |
    | `run.totals(window="90d")` | `models.totals` | How many events in all, period by period |
    | `run.remaining()` | `models.remaining` | How long each open case will take, and how it ends |
    | `run.effects()` | `models.effects` | What each feature does to the rate |
    | `run.predict()` | `models.predict` | How surprising each past event was |
    | `run.evaluate()` | `models.evaluate` | Scores beside trivial predictors |
    | `run.report("page.html")` | `models.report` | A page of scores and plots |
    | `run.parameters()` | `parameters` | The rates and excitations of a `hawkes` run |

    Attributes:
        path: The run's folder, or None if it has none.
        manifest: What `run.json` holds, such as the `model`'s name, the `seed` and all `settings`.
            See Runs in the manual.
        model: The `torch.nn.Module`, in evaluation mode.
        history: A dict for each epoch, of `epoch`, `train_loss`, `valid_loss` and `seconds`.
        best_epoch: The epoch whose weights were kept, counted from 1.
        finished: False if training was cut short.
        seen: A record of the events that it learned from, which `evaluate` leaves out of other
            data. None if the run keeps none.
        strength: How much of the network's correction to a simple law was kept, from 0 to 1. None
            if the correction was not shrunk, or there is none.
        model_counts: The events of its data in each period, beside those that the model expected.
            None if it has no level or no likelihood.
        frame: The DataFrame that it was fitted on, if that happened in this process.
        tables: Likewise, it holds the DataFrames that were given as `observed` or `covariates`.

    Examples:
        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> run
        Run of hawkes
          data       a DataFrame, 20 sequences, 200 events, 1 type
          columns    id='id', time='time'
          training   ... has validation loss 1.0000
          folder     none
        >>> round(run.expect(window=2).attrs["expected_total"])  # 20 sequences at a rate of 1
        40
    """

    effects = effects
    evaluate = evaluate
    expect = expect
    parameters = parameters
    predict = predict
    remaining = remaining
    report = report
    totals = totals

    def forecast(self, data: Source | None = None, **options: Any) -> pd.DataFrame:
        """What follows each sequence: the next `events`, or all in a `window` or `until` a time.

        It is `models.forecast`, except that ids, types and times have the data's own dtypes.

        Args:
            data: The histories. By default, the data that the run was fitted on.
            **options: Any keywords of `models.forecast`.

        Returns:
            A row for each event, with the columns that `models.forecast` describes.

        Raises:
            InputError: The data is not like the run's, or an argument cannot be used.

        Examples:
            >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
            >>> run = models.fit(log, model="hawkes")
            >>> run.forecast(events=2, samples=16)["id"].head(4).tolist()
            [0, 0, 1, 1]
        """
        options.setdefault("original_dtypes", True)
        return forecast(self, data, **options)

    def save(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Writes the run to a folder, from which `load_run` opens it. Its data is not written.

        Args:
            path: The folder. It is made if it does not exist.
            overwrite: Replaces a run that is already there.

        Returns:
            The folder.

        Raises:
            InputError: The folder holds a run and `overwrite` is not set, or it cannot be written.

        Examples:
            >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
            >>> run = models.fit(log, model="hawkes")
            >>> folder = run.save("saved")
            >>> sorted(file.name for file in folder.iterdir())
            ['run.json', 'weights.safetensors']
        """
        folder = files.path_of(path)

        def write() -> None:
            with folders.locked(folder):
                if folders.holds_run(folder) and not overwrite:
                    raise InputError(
                        f"{folder} already holds a run. Pass `overwrite=True` or another path."
                    )
                folders.discard_next(folder)
                weights = State(self.model.state_dict(), self.stored_record, self.seen)
                runs.write_manifest(folder / folders.NEXT, self.manifest.placed_in(folder))
                runs.save_state(folder / folders.NEXT / folders.WEIGHTS, weights)
                folders.promote(folder)

        processes.on_first(write)
        return folder

    def summary(self) -> dict[str, Any]:
        """How training went, which is what the command `fit` prints.

        Returns:
            A dict of the folder `run`, the `model`, the number of `epochs`, the `best_epoch` and
            its `valid_loss`, and the `seconds` that all epochs took.

        Examples:
            >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
            >>> summary = models.fit(log, model="hawkes").summary()
            >>> summary["model"], round(summary["valid_loss"], 2)
            ('hawkes', 1.0)
        """
        best = self.history[self.best_epoch - 1]
        return {
            "run": None if self.path is None else str(self.path),
            "model": self.manifest.model,
            "epochs": len(self.history),
            "best_epoch": self.best_epoch,
            "valid_loss": best["valid_loss"],
            "seconds": sum(epoch["seconds"] for epoch in self.history),
        }

    def at(
        self, path: Path | None, frame: pd.DataFrame | None, tables: Mapping[str, HeldTable]
    ) -> Self:
        """The same run, in this folder, and fitted on these DataFrames."""
        return replace(self, path=path, frame=frame, tables=tables)

    def _describe_training(self) -> str:
        epochs = text.counted(len(self.history), "epochs")
        if not self.finished:
            epochs += ", cut short"
        valid_loss = self.summary()["valid_loss"]
        return f"{epochs}; the best, {self.best_epoch}, has validation loss {valid_loss:.4f}"

    def _facts(self) -> dict[str, str]:
        record = self.manifest.data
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
        facts["training"] = self._describe_training()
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
    sampling: Mapping[str, object] | None = None,
) -> Run:
    """Opens a run folder. No code in it is ever run.

    Args:
        path: The folder that `fit` or `Run.save` wrote.
        device: Where the model goes: `cpu`, `cuda` or `cuda:N`.
        sampling: Overrides the model's sampling settings.

    Returns:
        The `Run`.

    Raises:
        InputError: The folder holds no run, a damaged one, or one of a newer format.

    Examples:
        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> _ = models.fit(log, "run", model="hawkes")
        >>> run = models.load_run("run")
        >>> round(run.evaluate(log)["log_likelihood"], 2)  # a DataFrame is not saved with the run
        -1.0
    """
    opened = runs.open_run(path, device, sampling)
    return opened if isinstance(opened, Run) else Run(**vars(opened))
