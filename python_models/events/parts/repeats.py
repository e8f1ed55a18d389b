"""BG/NBD (Fader, Hardie and Lee, 2005), the simple law that the `steps` head corrects.

A network alone extrapolates badly from a small log. This law knows that rates differ between
sequences, and that a long silence means an end.
"""

from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field
from scipy import optimize, special
from torch import Tensor

from python_models.data.events.waits import NO_END, PiecewiseFit, Waits
from python_models.data.sequences import Array, Sequences
from python_models.data.statistics import EventStatistics
from python_models.settings import Record

LEAST_SEQUENCES = 20
MOST_SEQUENCES = 20_000  # that are fitted
FEW_LEAVE = 1e-4  # the odds of leaving at the first event, unless the data shows more
LEAST_GAIN = 3.0  # in log-likelihood, for that to count as shown
RATES, LEAVING = {"r": 1.0, "alpha": 1.0}, {"a": 1.0, "b": 3.0}  # where the search begins


class RepeatLaw(Record):
    """Rates are Gamma(r, alpha), and the chance of leaving after each repeat is Beta(a, b).

    A sequence may also end at its first event, with `first_odds`. Time is in mean gaps.
    """

    r: float = Field(gt=0)
    alpha: float = Field(gt=0)
    a: float = Field(gt=0)
    b: float = Field(gt=0)
    first_odds: float = Field(gt=0)

    def log_odds(self, repeats: Tensor) -> Tensor:
        """That the sequence ends with its `repeats`-th event after the first."""
        later = self.a / (self.b + (repeats.double() - 1).clamp(min=0))
        return torch.where(repeats > 0, later, self.first_odds).log()

    def rates(
        self, repeats: Tensor, ages: Tensor, knots: Tensor, speeds: Tensor | None = None
    ) -> Tensor:
        """[..., P]: (r + repeats) / (alpha + age) if it goes on, as a mean over each piece.

        With `speeds` [..., P], the sequence's own time runs that much faster in each piece.
        """
        knots = knots.double()
        speeds = torch.ones_like(knots) if speeds is None else speeds
        widths = knots.diff()
        spent = speeds[..., :-1] * widths
        begins = self.alpha + ages[..., None] + torch.nn.functional.pad(spent.cumsum(-1), (1, 0))
        means = torch.log1p(spent / begins[..., :-1]) / widths
        last = speeds[..., -1:] / begins[..., -1:]
        return (self.r + repeats[..., None]) * torch.cat([means, last], -1)


class Summary(NamedTuple):
    """All that the law needs of each sequence. Times count from its first event."""

    repeats: Array
    last: Array
    watched: Array

    @classmethod
    def of(cls, train: Sequences, unit: float) -> "Summary":
        rows = np.random.default_rng(0).permutation(np.flatnonzero(train.lengths))
        train = train[rows[:MOST_SEQUENCES]]
        first, last = train.times[train.starts], train.times[train.stops - 1]
        return cls(train.lengths - 1, (last - first) / unit, (train.until() - first) / unit)


def log_likelihood(law: RepeatLaw, summary: Summary) -> float:
    x, last, watched = summary
    stayed = special.betaln(law.a, law.b + x) - special.betaln(law.a, law.b)
    counts = special.gammaln(law.r + x) - special.gammaln(law.r) - x * np.log(law.alpha)
    alive = -(law.r + x) * np.log1p(watched / law.alpha)
    gone = law.log_odds(torch.tensor(x)).numpy() - (law.r + x) * np.log1p(last / law.alpha)
    return float((stayed + counts + np.logaddexp(alive, gone) - np.log1p(law.first_odds)).sum())


def _maximise(summary: Summary, free: dict[str, float], fixed: dict[str, float]) -> RepeatLaw:
    def law_at(logs: Array) -> RepeatLaw:
        return RepeatLaw(**dict(zip(free, np.exp(logs), strict=True)), **fixed)

    result = optimize.minimize(
        lambda logs: -log_likelihood(law_at(logs), summary) / len(summary.repeats),
        np.log(list(free.values())),
        method="L-BFGS-B",
        bounds=[(-14, 12)] * len(free),
    )
    return law_at(result.x)


def fit_bg_nbd(summary: Summary) -> RepeatLaw:
    """The paper's four numbers, by maximum likelihood."""
    return _maximise(summary, RATES | LEAVING, {"first_odds": FEW_LEAVE})


def fit_repeat_law(summary: Summary, can_end: bool) -> RepeatLaw:
    """With as many ways to leave as the data shows."""
    if not can_end:
        return _maximise(summary, RATES, {"a": 1e-12, "b": 1.0, "first_odds": 1e-12})
    plain = fit_bg_nbd(summary)
    richer = _maximise(summary, RATES | LEAVING | {"first_odds": 0.5}, {})
    gain = log_likelihood(richer, summary) - log_likelihood(plain, summary)
    return richer if gain > LEAST_GAIN else plain


class UntrainedLaw(NamedTuple):
    """A head's law before any training, on some waits, up to a factor for each piece."""

    fit: PiecewiseFit
    log_odds: Array | float

    @classmethod
    def of(
        cls, spans: Sequences, statistics: EventStatistics, knots: Array, law: RepeatLaw | None
    ) -> "UntrainedLaw":
        waits = Waits.of(spans, statistics.mean_gap).sample()
        if law is None:
            odds = statistics.ending_odds
            log_odds = NO_END if odds is None else np.array(odds)[waits.kinds()]
            return cls(PiecewiseFit(waits, knots), log_odds)
        repeats = torch.tensor(waits.repeats)
        base = law.rates(repeats, torch.tensor(waits.ages), torch.tensor(knots))
        return cls(PiecewiseFit(waits, knots, base.numpy()), law.log_odds(repeats).numpy())

    def factors(self) -> Array:
        return self.fit.best_rates(self.log_odds)


def choose_repeat_law(
    train: Sequences, valid: Sequences, statistics: EventStatistics, mode: str
) -> RepeatLaw | None:
    """For `mode`: on, off, or auto, which keeps the law if it is the better start in validation."""
    if mode == "off" or statistics.silence is None:
        return None
    if mode == "auto" and np.count_nonzero(train.lengths) < LEAST_SEQUENCES:
        return None
    summary = Summary.of(train, statistics.mean_gap)
    law = fit_repeat_law(summary, statistics.ending_odds is not None)
    knots = statistics.knots_through_silence(16)

    def validated(candidate: RepeatLaw | None) -> float:
        factors = UntrainedLaw.of(train, statistics, knots, candidate).factors()
        fit, log_odds = UntrainedLaw.of(valid, statistics, knots, candidate)
        return float(fit.log_likelihood(factors, log_odds).sum())

    return law if mode == "on" or validated(law) >= validated(None) else None
