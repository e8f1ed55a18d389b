"""How a backtest scores the cases that were open at its cut, beside a simple rule.

Nothing is known of a case beyond the hidden window. So times are capped at its length, and to stay
open is an outcome of its own. Cases that outlast the window then count like any other.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self, TypedDict

import numpy as np

from python_models import text
from python_models.data.events.dataset import EventData
from python_models.data.events.holdout import Hidden
from python_models.data.sequences import Array, ranges
from python_models.forecasting.remaining import NO_OUTCOME, Closings

RULE = "same_last_type"


class RemainingScores(TypedDict):
    mae: float  # of the time that remains
    brier: float  # of the outcome
    outcomes: dict[str, float]  # how many cases are expected to close with each terminal type


class Remaining(RemainingScores):
    """The model's scores, and beside them the rule's."""

    open: int
    time_unit: str | None
    true_outcomes: dict[str, int]
    baselines: dict[str, RemainingScores]


class Outcomes(NamedTuple):
    """When and how each case closes within its window: as forecast, or as it happened."""

    times: Array  # [cases]: the median from the cut; inf if it is beyond the window
    chances: Array  # [cases, terminal types]

    @classmethod
    def drawn(cls, closings: Closings, terminal: list[int]) -> Self:
        return cls(closings.quantile(0.5), closings.chances(terminal))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def of(self, rows: Array) -> "Outcomes":
        return Outcomes(self.times[rows], self.chances[rows])


def terminal_names(data: EventData) -> list[str]:
    return [data.type_names[kind] for kind in data.sequences.terminal]


def type_numbers(past: EventData, names: list[str]) -> list[int]:
    """A type that has not yet occurred gets a number that no event has."""
    known = past.type_names
    return [known.index(name) if name in known else len(known) + 1 for name in names]


def _happened(hidden: Hidden, terminal: list[int]) -> Outcomes:
    is_closing = np.isin(hidden.types, terminal)
    times = np.full((len(hidden.lengths), 1), np.inf)
    outcomes = np.full(times.shape, NO_OUTCOME)
    times[hidden.owners[is_closing], 0] = hidden.delays[is_closing]
    outcomes[hidden.owners[is_closing], 0] = hidden.types[is_closing]
    return Outcomes.drawn(Closings(times, outcomes), terminal)


def same_last_type(past: EventData, terminal: list[int], windows: Array) -> Outcomes:
    """A case goes on as the closed cases did after each of their events of its last type.

    If they had no such event, all their events count.
    """
    cases = past.sequences
    closed = cases[np.flatnonzero(cases.have_ended())]
    precedents = ranges(closed.starts, closed.stops - 1)
    closing_events = np.repeat(closed.stops - 1, closed.lengths - 1)
    waits = cases.times[closing_events] - cases.times[precedents]
    outcomes = Outcomes(np.full(len(cases), np.inf), np.zeros((len(cases), len(terminal))))
    if not len(waits):
        return outcomes
    last_types = cases.types[cases.stops - 1]
    for kind in np.unique(last_types):
        is_alike = cases.types[precedents] == kind
        is_alike |= not is_alike.any()
        rows = last_types == kind
        outcomes.times[rows] = np.median(waits[is_alike])
        for column, outcome in enumerate(terminal):
            to_outcome = np.sort(waits[is_alike & (cases.types[closing_events] == outcome)])
            in_time = np.searchsorted(to_outcome, windows[rows], side="right")
            outcomes.chances[rows, column] = in_time / is_alike.sum()
    return outcomes


@dataclass(frozen=True)
class OpenCases:
    """Those that had begun by a cut, and had no terminal event before it."""

    names: list[str]  # of the terminal types
    time_unit: str | None
    windows: Array
    true: Outcomes
    model: Outcomes
    rule: Outcomes

    @classmethod
    def of(cls, whole: EventData, past: EventData, hidden: Hidden, model: Outcomes) -> Self:
        """`model` is of all the sequences of `past`."""
        names = terminal_names(whole)
        is_open = ~past.sequences.have_ended()
        return cls(
            names=names,
            time_unit=whole.time_style.unit,
            windows=hidden.lengths[is_open],
            true=_happened(hidden, type_numbers(whole, names)).of(is_open),
            model=model.of(is_open),
            rule=same_last_type(past, type_numbers(past, names), hidden.lengths).of(is_open),
        )

    @classmethod
    def pooled(cls, folds: list[Self]) -> Self:
        return cls(
            names=folds[0].names,
            time_unit=folds[0].time_unit,
            windows=np.concatenate([fold.windows for fold in folds]),
            true=Outcomes.joined([fold.true for fold in folds]),
            model=Outcomes.joined([fold.model for fold in folds]),
            rule=Outcomes.joined([fold.rule for fold in folds]),
        )

    def _scores(self, forecast: Outcomes) -> RemainingScores:
        errors = forecast.times.clip(max=self.windows) - self.true.times.clip(max=self.windows)
        misses = forecast.chances - self.true.chances
        miss_of_staying_open = -misses.sum(1)
        return RemainingScores(
            mae=float(np.abs(errors).mean()),
            brier=float((np.square(misses).sum(1) + np.square(miss_of_staying_open)).mean()),
            outcomes=dict(zip(self.names, forecast.chances.sum(0).tolist(), strict=True)),
        )

    def comparison(self) -> Remaining | None:
        """None if no case was open."""
        if not len(self.windows):
            return None
        counts = self.true.chances.sum(0).astype(np.int64).tolist()
        return {
            "open": len(self.windows),
            "time_unit": self.time_unit,
            "true_outcomes": dict(zip(self.names, counts, strict=True)),
            **self._scores(self.model),
            "baselines": {RULE: self._scores(self.rule)},
        }


def caption(remaining: Remaining) -> str:
    unit = remaining["time_unit"] or "the data's unit"
    return (
        f"Of {text.counted(remaining['open'], 'cases')} open at a cut, within the window: the error "
        f"of the time that remains (mae, in {unit}) and of the outcome (brier), and how many close."
    )


def remaining_rows(remaining: Remaining, model: str) -> list[list[object]]:
    """A table, whose first row is the header."""
    true = remaining["true_outcomes"]
    by_name: Mapping[str, RemainingScores] = {model: remaining, **remaining["baselines"]}
    rows: list[list[object]] = [
        ["", "mae", "brier", *true],
        ["(what happened)", None, None, *true.values()],
    ]
    for name, scores in by_name.items():
        rows.append([name, scores["mae"], scores["brier"], *scores["outcomes"].values()])
    return rows
