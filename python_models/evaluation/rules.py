"""The simple rules that a backtest scores beside the model. docs/questions.md defines them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from python_models.data.sequences import Array, Sequences
from python_models.events.parts.repeat_fitting import Summary, fit_bg_nbd

NEGLIGIBLE = 1e-9  # the chance of a higher count, at which a sum over counts stops
MOST_CELLS = 2**22  # of chances that are held at once
MOST_FITTED = 200_000  # sequences


class Answer(NamedTuple):
    """What a model or a rule says of each sequence."""

    expected: Array
    chance: Array
    low: Array
    high: Array
    inside: Array  # the chance that it gives to the counts from `low` to `high`
    amount: Array | None = None

    @classmethod
    def joined(cls, parts: list["Answer"]) -> "Answer":
        columns = [x for x in zip(*parts, strict=True) if x[0] is not None]
        return cls(*map(np.concatenate, columns))

    def of(self, rows: Array) -> "Answer":
        return Answer(*(x[rows] for x in self if x is not None))


class Past(NamedTuple):
    """What the rules know of each sequence. Times count from its first event."""

    repeats: Array
    last: Array
    watched: Array
    shortest: float  # the least time for which a sequence counts as watched
    amounts: Array | None  # the sum over its events
    repeat_amounts: Array | None  # the same without its first

    @classmethod
    def of(cls, spans: Sequences, with_amounts: bool) -> "Past":
        """With dates only, sequences are watched until the stamp of the last date."""
        first = spans.times[spans.starts]
        ends = spans.until()
        tick = spans.tick
        if tick is not None and tick.dates_only:
            ends = np.maximum(tick.start(tick.number(ends) - 1), spans.times[spans.stops - 1])
        amounts = repeat_amounts = None
        if with_amounts:
            each = spans.amounts()
            firsts = spans.lengths.cumsum() - spans.lengths
            amounts = np.add.reduceat(each, firsts)
            repeat_amounts = amounts - each[firsts]
        return cls(
            repeats=spans.lengths - 1,
            last=spans.times[spans.stops - 1] - first,
            watched=ends - first,
            shortest=1e-300 if tick is None else tick.size,
            amounts=amounts,
            repeat_amounts=repeat_amounts,
        )


def _poisson(expected: Array, each_worth: Array | None, level: float) -> Answer:
    counts = scipy.stats.poisson(expected.clip(1e-300, 1e9))
    low, high = counts.ppf((1 - level) / 2), counts.ppf((1 + level) / 2)
    inside = counts.cdf(high) - counts.cdf(low - 1)
    amount = None if each_worth is None else expected * each_worth
    return Answer(expected, -np.expm1(-expected), low, high, inside, amount)


Rule = Callable[[Array], Answer]  # from how far ahead each sequence is asked about


def own_rate(past: Past, level: float) -> Rule:
    rates = past.repeats / past.watched.clip(min=past.shortest)
    means = None if past.amounts is None else past.amounts / (past.repeats + 1)
    return lambda ahead: _poisson(rates * ahead, means, level)


def pooled_rate(past: Past, level: float) -> Rule:
    rate = past.repeats.sum() / max(past.watched.sum(), past.shortest)
    mean = None if past.amounts is None else past.amounts.sum() / (past.repeats + 1).sum()
    return lambda ahead: _poisson(rate * ahead, mean, level)


def gamma_gamma(counts: Array, sums: Array) -> Array:
    """The mean of each sequence's next amount (Fader, Hardie and Lee, 2005), from its past ones.

    The model knows positive amounts only, so it is fitted on the sequences whose sum is positive.
    """
    pooled = np.full(len(counts), sums.sum() / max(counts.sum(), 1))
    usable = (counts > 0) & (sums > 0)
    if usable.sum() < 2:
        return pooled
    unit = sums[usable].sum() / counts[usable].sum()
    n, total = counts[usable], sums[usable] / unit

    def loss(logs: Array) -> float:
        p, spare, gamma = np.exp(logs)
        q = 1 + spare  # or the mean would be infinite
        terms = -q * np.log1p(total / gamma) - p * n * np.log1p(gamma / total)
        return float((scipy.special.betaln(p * n, q) - terms).mean())

    best = scipy.optimize.minimize(
        loss, [1, 1, 0], method="L-BFGS-B", bounds=[(-4, 10)] * 2 + [(-14, 14)]
    )
    p, spare, gamma = np.exp(best.x)
    return p * (gamma * unit + sums) / (p * counts + spare)


def _from_tails(at_least: Callable[[Array, Array], Array], rows: int, level: float) -> Answer:
    """`at_least(rows [R], counts [n])` gives the chances [R, n] of at least each of the counts."""
    tail = (1 - level) / 2
    expected, low, high, above = (np.zeros(rows) for _ in range(4))
    from_low = np.ones(rows)
    going = np.arange(rows)
    chance = at_least(going, np.array([1]))[:, 0]
    counted = 0
    while len(going):
        counts = counted + 1 + np.arange(max(min(counted, MOST_CELLS // len(going)), 4))
        chances = at_least(going, counts)
        reached = chances > 1 - tail
        expected[going] += chances.sum(1)
        low[going] += reached.sum(1)
        high[going] += (chances > tail).sum(1)
        from_low[going] = np.minimum(from_low[going], np.where(reached, chances, 1).min(1))
        above[going] = np.maximum(above[going], np.where(chances > tail, 0, chances).max(1))
        going = going[chances[:, -1] > NEGLIGIBLE]
        counted = counts[-1]
    return Answer(expected, chance, low, high, from_low - above)


def bg_nbd(past: Past, level: float) -> Rule:
    """With Gamma-Gamma amounts, which learn from the repeats alone, as in the papers."""
    x = past.repeats
    unit = max(past.watched.mean(), past.shortest)
    last, watched = past.last / unit, past.watched / unit
    fitted = np.random.default_rng(0).permutation(len(x))[:MOST_FITTED]
    law = fit_bg_nbd(Summary(x[fitted], last[fitted], watched[fitted]))
    r, alpha, a, b = law.r, law.alpha, law.a, law.b
    log_odds = np.log(a / (b + np.maximum(x, 1) - 1))
    silence = (r + x) * np.log((alpha + watched) / (alpha + last))
    alive = np.where(x > 0, scipy.special.expit(-log_odds - silence), 1)
    means = None if past.repeat_amounts is None else gamma_gamma(x, past.repeat_amounts)

    def answer(ahead: Array) -> Answer:
        share = ahead / unit / (alpha + watched + ahead / unit)

        def at_least(rows: Array, counts: Array) -> Array:
            """It is still there, its rate gives as many, and it leaves after none but the last."""
            repeats = x[rows, None]
            enough = scipy.special.betainc(counts, r + repeats, share[rows, None])
            betaln = scipy.special.betaln
            stays = betaln(a, b + repeats + counts - 1) - betaln(a, b + repeats)
            return alive[rows, None] * enough * np.exp(stays)

        found = _from_tails(at_least, len(x), level)
        return found if means is None else found._replace(amount=found.expected * means)

    return answer


RULES = {"own_rate": own_rate, "pooled_rate": pooled_rate, "bg_nbd": bg_nbd}
