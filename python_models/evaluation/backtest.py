"""The scores of a backtest."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
import scipy
import torch

from python_models.data.sequences import Array
from python_models.evaluation.remaining import OpenCases, Remaining
from python_models.evaluation.rules import RULES, Answer
from python_models.forecasting.spread import central

MODEL = "model"  # the key of its answer, beside the names of the rules


class Scores(TypedDict):
    """How well the model or one rule foresaw a hidden stretch."""

    now: str
    sequences: int
    true_total: int
    total: float
    total_low: int | None  # the rules have no interval of a total
    total_high: int | None
    count_rmse: float
    count_correlation: float | None
    brier: float
    auc: float | None
    coverage: float
    claimed_coverage: float
    true_amount_total: float | None
    amount_total: float | None
    amount_rmse: float | None


class Comparison(Scores):
    """The model's scores, and beside them each rule's."""

    new_total: float | None  # of the sequences that began after the cut, if all have the same one
    true_new_total: int | None
    baselines: dict[str, Scores]
    remaining: Remaining | None  # with `terminal`, if any case was open


class Result(Comparison):
    """The scores of all folds together, and then of each."""

    model: str
    level: float
    folds: list[Comparison]
    winner: str
    verdict: str


class Course(NamedTuple):
    """The events since the cut, at some times in a hidden stretch."""

    times: Array
    true: Array
    totals: dict[str, Array]  # as the model and the rules expect them


class NewEvents(NamedTuple):
    """Of the sequences that began after the cut."""

    expected: float
    true: int

    @classmethod
    def pooled(cls, parts: list["NewEvents"]) -> "NewEvents":
        return cls(sum(part.expected for part in parts), sum(part.true for part in parts))


def _auc(chances: Array, happened: Array) -> float | None:
    """The chance that a sequence with an event was given a higher chance than one without."""
    with_event = int(happened.sum())
    without = len(happened) - with_event
    if not (with_event and without):
        return None
    ranks = scipy.stats.rankdata(chances)[happened]
    return float((ranks.mean() - (with_event + 1) / 2) / without)


@dataclass(frozen=True)
class Fold:
    """A hidden stretch: what happened to each sequence that began before it, and the forecasts."""

    now: str
    counts: Array
    amounts: Array | None
    answers: dict[str, Answer]  # the model's and the rules'
    level: float
    drawn_totals: Array  # the model's, one for each of its futures
    new_events: NewEvents | None = None
    course: Course | None = None
    open_cases: OpenCases | None = None  # with `terminal`

    @classmethod
    def pooled(cls, folds: list["Fold"]) -> "Fold":
        """All folds as one, with a sequence once for each fold that has it. `now` is the last cut."""
        answers = {
            name: Answer.joined([fold.answers[name] for fold in folds]) for name in folds[0].answers
        }
        counts = np.concatenate([fold.counts for fold in folds])
        amounts = [fold.amounts for fold in folds if fold.amounts is not None]
        open_cases = [fold.open_cases for fold in folds if fold.open_cases is not None]
        new_events = [fold.new_events for fold in folds if fold.new_events is not None]
        futures = min(len(fold.drawn_totals) for fold in folds)
        rng = np.random.default_rng(0)  # the folds share a seed, but their futures are independent
        return cls(
            now=folds[-1].now,
            level=folds[-1].level,
            drawn_totals=np.sum([rng.permutation(x.drawn_totals)[:futures] for x in folds], axis=0),
            new_events=NewEvents.pooled(new_events) if new_events else None,
            counts=counts,
            amounts=np.concatenate(amounts) if amounts else None,
            answers=answers,
            open_cases=OpenCases.pooled(open_cases) if open_cases else None,
        )

    def squared_errors(self, name: str) -> Array:
        return np.square(self.answers[name].expected - self.counts)

    def scores(self, name: str) -> Scores:
        answer = self.answers[name]
        counts = self.counts
        varies = np.ptp(counts) > 0 and np.ptp(answer.expected) > 1e-9 * answer.expected.max()
        scores = Scores(
            now=self.now,
            sequences=len(counts),
            true_total=int(counts.sum()),
            total=float(answer.expected.sum()),
            total_low=None,
            total_high=None,
            count_rmse=float(np.sqrt(self.squared_errors(name).mean())),
            count_correlation=float(np.corrcoef(answer.expected, counts)[0, 1]) if varies else None,
            brier=float(np.square(answer.chance - (counts > 0)).mean()),
            auc=_auc(answer.chance, counts > 0),
            coverage=float(((answer.low <= counts) & (counts <= answer.high)).mean()),
            claimed_coverage=float(answer.inside.mean()),
            true_amount_total=None,
            amount_total=None,
            amount_rmse=None,
        )
        if name == MODEL:
            low, high = central(torch.from_numpy(self.drawn_totals), self.level, 0)
            scores["total_low"] = int(low)
            scores["total_high"] = int(high)
        if self.amounts is not None and answer.amount is not None:
            scores["true_amount_total"] = float(self.amounts.sum())
            scores["amount_total"] = float(answer.amount.sum())
            scores["amount_rmse"] = float(np.sqrt(np.square(answer.amount - self.amounts).mean()))
        return scores

    @functools.cached_property
    def comparison(self) -> Comparison:
        return {
            **self.scores(MODEL),
            "new_total": None if self.new_events is None else self.new_events.expected,
            "true_new_total": None if self.new_events is None else self.new_events.true,
            "baselines": {name: self.scores(name) for name in RULES},
            "remaining": None if self.open_cases is None else self.open_cases.comparison(),
        }

    def ranked(self) -> tuple[str, str]:
        """The model and the best of the rules, with the lower error of counts first."""
        best = min(RULES, key=lambda name: self.squared_errors(name).mean())
        ahead = self.squared_errors(MODEL).mean() < self.squared_errors(best).mean()
        return (MODEL, best) if ahead else (best, MODEL)
