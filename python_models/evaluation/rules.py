"""The simple rules that a backtest scores beside the model. docs/questions.md defines them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
import torch

from python_models.clock.ticks import has_happened
from python_models.data.sequences import AMOUNT, Array, Sequences, ranges
from python_models.events.repeat_buying.fitting import (
    RecencyFrequency,
    fading_quadrature,
    fit_bg_nbd,
    fit_pareto_nbd,
)

NEGLIGIBLE = 1e-9  # the chance of a higher count, at which a sum over counts stops
MOST_CELLS = 2**22  # of chances that are held at once
MOST_FITTED = 200_000  # sequences
LAPSE_NODES = 12  # of the integrals over when a sequence lapses


class Answer(NamedTuple):
    """What a model or a rule says of each sequence."""

    expected: Array  # count of events
    chance: Array  # of any event
    low: Array
    high: Array
    inside: Array  # the chance that it gives to the counts from `low` to `high`
    amount: Array | None = None

    @classmethod
    def joined(cls, parts: list["Answer"]) -> "Answer":
        columns = [column for column in zip(*parts, strict=True) if column[0] is not None]
        return cls(*map(np.concatenate, columns))

    def of(self, rows: Array) -> "Answer":
        return Answer(*(column[rows] for column in self if column is not None))


class Past(NamedTuple):
    """What the rules know of each sequence. Times are those watched since its first event.

    An opening counts as that first event.
    """

    events: Array
    repeats: Array  # its events after the first
    last: Array  # the time of its last event
    watched: Array  # until the end of observation
    shortest: float  # the least time for which a sequence counts as watched
    amounts: Array | None  # the sum over its events
    next_amounts: Array | None  # the mean of its next one, by Gamma-Gamma on its repeats
    spans: Sequences

    @classmethod
    def of(cls, spans: Sequences, with_amounts: bool) -> "Past":
        """With dates only, one that begins at an event is watched until the stamp of the last date."""
        first = spans.times[spans.starts]
        last = spans.times[spans.stops - 1]
        ends = spans.at_risk_until()
        tick = spans.tick
        if tick is not None and tick.dates_only and not spans.opens:
            ends = np.maximum(tick.start(tick.number(ends) - 1), last)
        elif tick is not None and spans.opens:  # or the last event's own tick would be silence
            last = np.where(spans.lengths > 1, np.minimum(tick.end(last), ends), last)
        amounts = next_amounts = None
        if with_amounts and spans.features is not None:
            event_amounts = spans.features[ranges(spans.starts, spans.stops), AMOUNT]
            firsts = spans.lengths.cumsum() - spans.lengths
            amounts = np.add.reduceat(event_amounts, firsts)
            next_amounts = gamma_gamma(spans.lengths - 1, amounts - event_amounts[firsts])
        return cls(
            events=spans.lengths - spans.opens,
            repeats=spans.lengths - 1,
            last=spans.time_watched(first, last),
            watched=spans.time_watched(first, ends),
            shortest=1e-300 if tick is None else tick.size,
            amounts=amounts,
            next_amounts=next_amounts,
            spans=spans,
        )


def _poisson(expected: Array, mean_amounts: Array | None, level: float) -> Answer:
    counts = scipy.stats.poisson(expected.clip(1e-300, 1e9))
    low = counts.ppf((1 - level) / 2)
    high = counts.ppf((1 + level) / 2)
    inside = counts.cdf(high) - counts.cdf(low - 1)
    amount = None if mean_amounts is None else expected * mean_amounts
    chance = -np.expm1(-expected)
    return Answer(expected, chance, low, high, inside, amount)


Rule = Callable[[Array], Answer]  # from how far ahead each sequence is asked about


def individual_rate(past: Past, level: float) -> Rule:
    """Each sequence goes on at the rate, and with the mean amount, that it has had so far."""
    rates = past.repeats / past.watched.clip(min=past.shortest)
    means = None if past.amounts is None else past.amounts / past.events.clip(min=1)
    return lambda ahead: _poisson(rates * ahead, means, level)


def pooled_rate(past: Past, level: float) -> Rule:
    """Every sequence goes on at the rate, and with the mean amount, of all of them together."""
    rate = past.repeats.sum() / max(past.watched.sum(), past.shortest)
    mean = None if past.amounts is None else past.amounts.sum() / past.events.sum()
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
    n = counts[usable]
    total = sums[usable] / unit

    def loss(logs: Array) -> float:
        p, q_less_1, gamma = np.exp(logs)
        q = 1 + q_less_1  # above 1, or the mean would be infinite
        terms = -q * np.log1p(total / gamma) - p * n * np.log1p(gamma / total)
        return float((scipy.special.betaln(p * n, q) - terms).mean())

    log_bounds = [(-4, 10), (-4, 10), (-14, 14)]
    best = scipy.optimize.minimize(loss, [1, 1, 0], method="L-BFGS-B", bounds=log_bounds)
    p, q_less_1, gamma = np.exp(best.x)
    return p * (gamma * unit + sums) / (p * counts + q_less_1)


def _from_tails(at_least: Callable[[Array, Array], Array], sequences: int, level: float) -> Answer:
    """The answer of a law of counts, which is summed over ever higher counts until none is likely.

    `at_least(rows [R], counts [n])` gives the chances [R, n] of at least each of the counts.
    """
    tail = (1 - level) / 2
    expected = np.zeros(sequences)
    low = np.zeros(sequences)
    high = np.zeros(sequences)
    chance_from_low = np.ones(sequences)
    chance_above_high = np.zeros(sequences)
    rows = np.arange(sequences)  # those whose sum goes on
    chance = at_least(rows, np.array([1]))[:, 0]
    counted = 0
    while len(rows):
        more = max(min(counted, MOST_CELLS // len(rows)), 4)
        counts = counted + 1 + np.arange(more)
        chances = at_least(rows, counts)
        up_to_low = chances > 1 - tail
        up_to_high = chances > tail
        expected[rows] += chances.sum(1)
        low[rows] += up_to_low.sum(1)
        high[rows] += up_to_high.sum(1)
        from_low = np.where(up_to_low, chances, 1).min(1)
        above_high = np.where(up_to_high, 0, chances).max(1)
        chance_from_low[rows] = np.minimum(chance_from_low[rows], from_low)
        chance_above_high[rows] = np.maximum(chance_above_high[rows], above_high)
        rows = rows[chances[:, -1] > NEGLIGIBLE]
        counted = counts[-1]
    return Answer(expected, chance, low, high, inside=chance_from_low - chance_above_high)


def last_window(past: Past, level: float) -> Rule:
    """Each sequence has as many events, worth as much, as in the same length of time before the cut."""
    spans = past.spans
    events = spans.events()
    owners = np.repeat(np.arange(len(spans)), past.events)
    cuts = spans.until()

    def answer(ahead: Array) -> Answer:
        recent = ~has_happened(spans.times[events], (cuts - ahead)[owners], spans.tick)
        counts = np.bincount(owners, recent, len(spans))
        of_counts = _poisson(counts, None, level)
        if past.amounts is None:
            return of_counts
        return of_counts._replace(amount=np.bincount(owners, recent * spans.amounts(), len(spans)))

    return answer


class _Scaled(NamedTuple):
    """The times of a `Past` in a unit that suits the fits, and a sample of it to fit."""

    unit: float
    last: Array
    watched: Array
    sample: RecencyFrequency

    @classmethod
    def of(cls, past: Past, most_fitted: int) -> "_Scaled":
        unit = max(past.watched.mean(), past.shortest)
        last = past.last / unit
        watched = past.watched / unit
        rows = np.random.default_rng(0).permutation(len(last))[:most_fitted]
        return cls(
            unit, last, watched, RecencyFrequency(past.repeats[rows], last[rows], watched[rows])
        )


def _with_gamma_gamma(past: Past, rule: Rule) -> Rule:
    if (means := past.next_amounts) is None:
        return rule

    def answer(ahead: Array) -> Answer:
        of_counts = rule(ahead)
        return of_counts._replace(amount=of_counts.expected * means)

    return answer


def bg_nbd(past: Past, level: float) -> Rule:
    """BG/NBD counts and Gamma-Gamma amounts, which learn from repeats alone, as in the papers."""
    x = past.repeats
    unit, last, watched, sample = _Scaled.of(past, MOST_FITTED)
    law = fit_bg_nbd(sample)
    r, alpha, a, b = law.r, law.alpha, law.a, law.b
    log_odds = np.log(a / (b + np.maximum(x, 1) - 1))
    silence = (r + x) * np.log((alpha + watched) / (alpha + last))
    alive = np.where(x > 0, scipy.special.expit(-log_odds - silence), 1)

    def answer(ahead: Array) -> Answer:
        share = ahead / unit / (alpha + watched + ahead / unit)

        def at_least(rows: Array, counts: Array) -> Array:
            """The sequence is alive, its rate gives that many, and it does not end before the last."""
            repeats = x[rows, None]
            enough = scipy.special.betainc(counts, r + repeats, share[rows, None])
            betaln = scipy.special.betaln
            log_stays = betaln(a, b + repeats + counts - 1) - betaln(a, b + repeats)
            return alive[rows, None] * enough * np.exp(log_stays)

        return _from_tails(at_least, len(x), level)

    return _with_gamma_gamma(past, answer)


def pareto_nbd(past: Past, level: float) -> Rule:
    """Pareto/NBD counts (Schmittlein, Morrison and Colombo, 1987) and Gamma-Gamma amounts."""
    unit, last, watched, sample = _Scaled.of(past, MOST_FITTED // LAPSE_NODES)
    law = fit_pareto_nbd(sample)
    shapes = (law.r + past.repeats)[:, None]

    def lapses(start: Array, length: Array) -> tuple[Array, Array]:
        """[sequences, nodes]: waits within `length` of the age `start`, and the chance of lapsing there."""
        lifetime = (law.beta + start)[:, None]
        near = np.minimum((law.alpha + start)[:, None] / shapes, lifetime / (1 + law.s))
        rule = fading_quadrature(torch.tensor(near), torch.tensor(length[:, None]), LAPSE_NODES)
        waits, weights = (x.numpy() for x in rule)
        density = law.s / (lifetime + waits) * (1 + waits / lifetime) ** -law.s
        return waits, density * weights

    def stays(start: Array, length: Array) -> Array:
        return (1 + length / (law.beta + start))[:, None] ** -law.s

    def no_event(waits: Array) -> Array:
        return (1 + waits / (law.alpha + last)[:, None]) ** -shapes

    silences = watched - last
    waits, chances = lapses(last, silences)
    waiting = stays(last, silences) * no_event(silences[:, None])
    alive = waiting / (waiting + (chances * no_event(waits)).sum(1, keepdims=True))

    def answer(ahead: Array) -> Answer:
        waits, chances = lapses(watched, ahead / unit)
        waits = np.column_stack([waits, ahead / unit])
        chances = alive * np.column_stack([chances, stays(watched, ahead / unit)])
        shares = waits / ((law.alpha + watched)[:, None] + waits)

        def at_least(rows: Array, counts: Array) -> Array:
            """It is alive, and its rate gives that many in the time for which it stays."""
            total = np.zeros((len(rows), len(counts)))
            for chance, share in zip(chances[rows].T, shares[rows].T, strict=True):
                total += chance[:, None] * scipy.special.betainc(
                    counts, shapes[rows], share[:, None]
                )
            return total

        return _from_tails(at_least, len(last), level)

    return _with_gamma_gamma(past, answer)


RULES = {
    "own_rate": individual_rate,
    "pooled_rate": pooled_rate,
    "bg_nbd": bg_nbd,
    "last_window": last_window,
    "pareto_nbd": pareto_nbd,
}
