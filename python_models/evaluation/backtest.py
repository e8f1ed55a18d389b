"""The scores of a backtest, and the sentence that says who won."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np

from python_models.data.sequences import Array
from python_models.evaluation.remaining import OpenCases, Remaining
from python_models.evaluation.rules import RULES, Answer

MODEL = "model"  # the key of its answer, beside the names of the rules
CLEAR_LEAD = 2  # standard errors
FEWEST_PAIRS = 10  # of errors, from which a lead can be told from chance


class Scores(TypedDict):
    """How well the model or one rule foresaw a hidden stretch."""

    now: str
    sequences: int
    true_total: int
    total: float
    count_rmse: float
    count_correlation: float | None
    brier: float
    coverage: float
    claimed_coverage: float
    true_amount_total: float | None
    amount_total: float | None
    amount_rmse: float | None


class Comparison(Scores):
    """The model's scores, and beside them each rule's."""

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


@dataclass(frozen=True)
class Fold:
    """A hidden stretch: what happened to each sequence that began before it, and the forecasts."""

    now: str
    counts: Array
    amounts: Array | None
    answers: dict[str, Answer]  # the model's and the rules'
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
        return cls(
            now=folds[-1].now,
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
            count_rmse=float(np.sqrt(self.squared_errors(name).mean())),
            count_correlation=float(np.corrcoef(answer.expected, counts)[0, 1]) if varies else None,
            brier=float(np.square(answer.chance - (counts > 0)).mean()),
            coverage=float(((answer.low <= counts) & (counts <= answer.high)).mean()),
            claimed_coverage=float(answer.inside.mean()),
            true_amount_total=None,
            amount_total=None,
            amount_rmse=None,
        )
        if self.amounts is not None and answer.amount is not None:
            scores["true_amount_total"] = float(self.amounts.sum())
            scores["amount_total"] = float(answer.amount.sum())
            scores["amount_rmse"] = float(np.sqrt(np.square(answer.amount - self.amounts).mean()))
        return scores

    def comparison(self) -> Comparison:
        return {
            **self.scores(MODEL),
            "baselines": {name: self.scores(name) for name in RULES},
            "remaining": None if self.open_cases is None else self.open_cases.comparison(),
        }

    def ranked(self) -> tuple[str, str]:
        """The model and the best of the rules, with the lower error of counts first."""
        best = min(RULES, key=lambda name: self.squared_errors(name).mean())
        ahead = self.squared_errors(MODEL).mean() < self.squared_errors(best).mean()
        return (MODEL, best) if ahead else (best, MODEL)


def _how_sure(leads: Array) -> str:
    """The end of the verdict, from the loser's squared errors less the winner's."""
    if len(leads) < FEWEST_PAIRS:
        return ", but with so few sequences and folds that may be luck"
    margin = CLEAR_LEAD * leads.std(ddof=1) / np.sqrt(len(leads))
    return ", a clear lead" if leads.mean() > margin else ", a lead that may be luck"


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Both numbers with the fewest digits, from 4 to 6, in which they differ."""
    digits = next((n for n in (4, 5) if f"{first:.{n}g}" != f"{second:.{n}g}"), 6)
    return f"{first:,.{digits}g}", f"{second:,.{digits}g}"


def verdict(fold: Fold) -> str:
    winner, loser = fold.ranked()
    lower, higher = _told_apart(fold.scores(winner)["count_rmse"], fold.scores(loser)["count_rmse"])
    how_sure = _how_sure(fold.squared_errors(loser) - fold.squared_errors(winner))
    if winner == MODEL:
        return (
            f"The model won: its count RMSE is {lower}, against {higher} for the best "
            f"simple rule, {loser}{how_sure}."
        )
    return (
        f"The simple rule {winner} won: its count RMSE is {lower}, against {higher} for "
        f"the model{how_sure}."
    )


def score_rows(result: Result) -> list[list[object]]:
    """A backtest's result as a table, whose first row is the header."""
    keys = ["total", "count_rmse", "count_correlation", "brier", "coverage", "claimed_coverage"]
    if result["amount_rmse"] is not None:
        keys += ["amount_total", "amount_rmse"]
    truth = {"total": result["true_total"], "amount_total": result["true_amount_total"]}
    by_name: dict[str, Mapping[str, object]] = {
        "(what happened)": truth,
        result["model"]: result,
        **result["baselines"],
    }
    rows: list[list[object]] = [["", *keys]]
    for name, scores in by_name.items():
        rows.append([name, *map(scores.get, keys)])
    return rows
