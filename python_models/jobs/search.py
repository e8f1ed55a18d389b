"""A search as users hold it: its trials, and the best settings and run."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from pydantic import JsonValue

from python_models import text
from python_models.jobs.run import Run
from python_models.tuning.folder import BEST_SETTINGS, SearchTerms
from python_models.tuning.space import Values
from python_models.tuning.trial import Trial


@dataclass(frozen=True, eq=False, repr=False)
class Search:
    """What `tune` has found so far: every trial, and the best settings and run.

    Attributes:
        path: The search's folder, or None if it has none.
        terms: What all trials share, such as the `model`, the `space` and the `goal`.
        records: Each trial's `number`, `values`, `state`, `score`, `epochs`, `seconds` and `error`.
            `trials` has the same as a table.
        best: The record of the best trial.
        run: The `Run` of the best trial.

    Examples:
        >>> log = models.simulate(sequences=30, events=20)
        >>> search = models.tune(log, model="hawkes", space={"decay": [0.5, 2.0]}, trials=3)
        >>> len(search.trials)
        3
        >>> search.run.evaluate()["part"]  # the search itself saw only the validation split
        'test'
    """

    path: Path | None
    terms: SearchTerms
    records: list[Trial]
    best: Trial
    run: Run

    @property
    def settings(self) -> Values:
        """All the settings of the best trial, searched or not, as `fit` takes them."""
        return dict(self.run.manifest.settings)

    def rows(self) -> list[list[JsonValue]]:
        """A header, then one row for each trial."""
        names = list(self.terms.space)
        metric = self.terms.goal.metric
        rows: list[list[JsonValue]] = [
            ["trial", "state", metric, *names, "epochs_run", "seconds", "error"]
        ]
        for trial in self.records:
            outcome: list[JsonValue] = [trial.number, trial.state, trial.score]
            values = [trial.values[name] for name in names]
            rows.append([*outcome, *values, trial.epochs, trial.seconds, trial.error])
        return rows

    @property
    def trials(self) -> pd.DataFrame:
        """A table with a row for each trial: its state, validation score and searched settings."""
        header, *rows = self.rows()
        return pd.DataFrame(rows, columns=header)

    @property
    def default_score(self) -> float | None:
        """The score of the first trial, which has the default settings. None unless it is complete."""
        first = self.records[0]
        return first.score if first.number == 0 and first.state == "complete" else None

    def summary(self) -> dict[str, object]:
        """The search as plain values, which is what `tune --json` prints.

        Returns:
            A dict of `model`, `metric`, `direction`, `forecast`, `space`, `best_trial`, `score`,
            `default_score`, `settings`, the paths `out`, `config` and `run`, and `trials`.

        Examples:
            >>> log = models.simulate(sequences=30, events=20)
            >>> search = models.tune(log, model="hawkes", space={"decay": [0.5, 2.0]}, trials=3)
            >>> summary = search.summary()
            >>> summary["metric"], summary["direction"], summary["space"]
            ('log_likelihood', 'maximize', {'decay': [0.5, 2.0]})
        """
        goal = self.terms.goal
        return {
            "out": None if self.path is None else str(self.path),
            "model": self.terms.model,
            "metric": goal.metric,
            "direction": goal.direction,
            "forecast": goal.model_dump(exclude={"metric"}) if goal.samples else None,
            "space": self.terms.model_dump(mode="json")["space"],
            "best_trial": self.best.number,
            "score": self.best.score,
            "default_score": self.default_score,
            "settings": self.settings,
            "config": None if self.path is None else str(self.path / BEST_SETTINGS),
            "run": None if self.run.path is None else str(self.run.path),
            "trials": [trial.model_dump(exclude={"worker", "deaths"}) for trial in self.records],
        }

    def verdict(self) -> str:
        """Says which trial is the best, and how it compares with the default settings.

        Returns:
            One sentence.

        Examples:
            >>> log = models.simulate(sequences=30, events=20)
            >>> search = models.tune(log, model="hawkes", space={"decay": [0.5, 2.0]}, trials=3)
            >>> search.verdict()
            'trial ... is the best of 3: validation log_likelihood is ..., and ... with the defaults'
        """
        goal = self.terms.goal
        metric = goal.metric
        if goal.horizon and not goal.window:
            metric += f" of the next {goal.horizon}"
        return (
            f"trial {self.best.number} is the best of {len(self.records)}: validation {metric} is "
            f"{text.cell(self.best.score)}, and {text.cell(self.default_score)} with the defaults"
        )

    def __repr__(self) -> str:
        lines = [f"Search of {self.terms.model}", f"  {self.verdict()}"]
        lines += [f"  {name} = {text.cell(value)}" for name, value in self.best.values.items()]
        return "\n".join(map(text.printable, lines))
