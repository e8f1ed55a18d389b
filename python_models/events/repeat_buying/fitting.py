"""Fits a `RepeatLaw` by maximum likelihood, with as many parts as the data shows."""

import functools
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from python_models.data.sequences import Array, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.parts.traits import traits_of
from python_models.events.repeat_buying.law import RepeatLaw, remembered_count, remembered_sums
from python_models.gate import Gain

MOST_SEQUENCES = 20_000  # that are fitted
LAPSE_NODES = 20  # of the integral over when a silent sequence lapsed
FEW_LEAVE = 1e-4  # the odds of leaving at the first event, unless the data shows more
SHORTEST_GAP = 1e-6  # in mean gaps, so that a tie has a log
NEARLY_REGULAR = 1.15
LEAST_REGULARITY = 1.3
MOST_REGULARITY = 8.0
# The likelihood may ask for more, to follow the noise from gap to gap. But one long gap then slows a
# sequence for good, and counts over many gaps come out up to a seventh too low.
MOST_FORGETTING = 1 / 8
BG_NBD = RepeatLaw(r=1, alpha=1, a=1, b=3, first_odds=FEW_LEAVE)
NEVER_ENDS = RepeatLaw(r=1, alpha=1, a=1e-12, b=1, first_odds=1e-12)


class RecencyFrequency(NamedTuple):
    """All that the law needs of each sequence. Times count from its first event."""

    repeats: Array
    last: Array
    watched: Array
    gaps: Array | None = None  # of all sequences, one after another
    traits: Array | None = None  # [sequences, Z]

    @classmethod
    def of(cls, spans: Sequences, statistics: EventStatistics) -> "RecencyFrequency":
        """In mean gaps that were watched."""
        unit = statistics.mean_gap
        rows = np.random.default_rng(0).permutation(np.flatnonzero(spans.lengths))
        spans = spans[rows[:MOST_SEQUENCES]]
        first = spans.times[spans.starts]
        features = None if spans.features is None else torch.tensor(spans.features[spans.starts])
        return cls(
            repeats=spans.lengths - 1,
            last=spans.time_watched(first, spans.times[spans.stops - 1]) / unit,
            watched=spans.time_watched(first, spans.at_risk_until()) / unit,
            gaps=spans.watched_gaps() / unit,
            traits=traits_of(statistics, features, torch.tensor(first)).numpy(),
        )


class _Parameters(NamedTuple):
    """The fields of a `RepeatLaw`, as tensors."""

    r: Tensor
    alpha: Tensor
    a: Tensor
    b: Tensor
    first_odds: Tensor
    s: Tensor
    beta: Tensor
    regularity: Tensor
    forgetting: Tensor
    rate_effects: Tensor
    ending_effects: Tensor


class Fit(NamedTuple):
    law: RepeatLaw
    score: float  # the log-likelihood, less the weak priors


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()


def _factors(customers: RecencyFrequency, effects: Tensor) -> Tensor:
    if customers.traits is None or not len(effects):
        return torch.ones(len(customers.repeats), dtype=torch.float64)
    return (torch.tensor(customers.traits) @ effects).exp()


def _operational_time(customers: RecencyFrequency, regularity: Tensor) -> tuple[Tensor, Tensor]:
    """Of each sequence at its last event, and the sum of its log speeds at all events."""
    if customers.gaps is None or (regularity == 1 and not regularity.requires_grad):
        return torch.tensor(customers.last), torch.zeros(())
    log_gaps = torch.tensor(customers.gaps).clamp(min=SHORTEST_GAP).log()
    owners = torch.repeat_interleave(torch.tensor(customers.repeats))
    spent = (regularity * log_gaps).exp()
    totals = log_gaps.new_zeros(len(customers.repeats)).index_add(0, owners, spent)
    return totals, (regularity.log() + (regularity - 1) * log_gaps).sum()


class _Rates(NamedTuple):
    """What its gaps tell of each sequence's rate, which is Gamma(shape, scale) after the last."""

    shape: Tensor
    scale: Tensor
    log_likelihood: Tensor  # of all gaps


def _steady_rates(law: _Parameters, customers: RecencyFrequency, alpha: Tensor) -> _Rates:
    repeats = torch.tensor(customers.repeats).double()
    operational_time, log_speeds = _operational_time(customers, law.regularity)
    shape = law.r + repeats
    counts = shape.lgamma() - law.r.lgamma() - repeats * alpha.log()
    counts = counts - shape * torch.log1p(operational_time / alpha)
    return _Rates(shape, alpha + operational_time, counts.sum() + log_speeds)


def _drifting_rates(law: _Parameters, customers: RecencyFrequency, alpha: Tensor) -> _Rates:
    """Each gap is scored by what is remembered of those before it."""
    repeats = torch.tensor(customers.repeats)
    owners = torch.repeat_interleave(repeats)
    stops = repeats.cumsum(0)
    places = torch.arange(len(owners)) - (stops - repeats)[owners]
    log_gaps = torch.tensor(customers.gaps).clamp(min=SHORTEST_GAP).log()
    spent = (law.regularity * log_gaps).exp()
    time_after = remembered_sums(spent, places, law.forgetting)
    time_before = time_after.roll(1) * (places > 0)

    shapes = law.r + remembered_count(places, law.forgetting)
    scales = alpha[owners] + time_before
    log_speeds = law.regularity.log() + (law.regularity - 1) * log_gaps
    log_densities = log_speeds + (shapes / scales).log() - (shapes + 1) * (spent / scales).log1p()
    return _Rates(
        shape=law.r + remembered_count(repeats, law.forgetting),
        scale=alpha + time_after[stops - 1] * (repeats > 0),
        log_likelihood=log_densities.sum(),
    )


@functools.cache
def _gauss_legendre(nodes: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(nodes)


def fading_quadrature(near: Tensor, length: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Points and weights [sequences, nodes] for an integral from 0 to `length` [sequences, 1].

    They are even in log(1 + point / near), for an integrand that fades on the scale `near`.
    """
    places, weights = map(torch.tensor, _gauss_legendre(nodes))
    span = torch.log1p(length / near)
    points = near * torch.expm1(span * (places + 1) / 2)
    return points, (points + near) * span * weights / 2


def _log_likelihood(law: _Parameters, customers: RecencyFrequency) -> Tensor:
    """Of each sequence's events, of its staying through them, and of its last silence."""
    b = law.b
    s = law.s
    regularity = law.regularity
    repeats = torch.tensor(customers.repeats).double()
    last = torch.tensor(customers.last)
    silence = (torch.tensor(customers.watched) - last).clamp(min=1e-12)[:, None]
    ending_factor = _factors(customers, law.ending_effects)
    alpha = law.alpha / _factors(customers, law.rate_effects)
    a = law.a * ending_factor
    first_odds = law.first_odds * ending_factor
    beta = law.beta / ending_factor

    rates = (_drifting_rates if law.forgetting > 0 else _steady_rates)(law, customers, alpha)
    stayed = _log_beta(a, b + repeats) - _log_beta(a, b) - first_odds.log1p()
    stayed = stayed - s * torch.log1p(last / beta)

    # The Gamma laws of the rate and of lapsing, given the events.
    shape = rates.shape[:, None]
    scale = rates.scale[:, None]
    lifetime = (beta + last)[:, None]

    def still_waiting(waits: Tensor) -> Tensor:
        quiet = shape * torch.log1p(waits**regularity / scale)
        return torch.exp(-quiet - s * torch.log1p(waits / lifetime))

    left = torch.where(repeats > 0, a / (b + (repeats - 1).clamp(min=0)), first_odds)
    silent = left + still_waiting(silence)[:, 0]
    if s > 0:
        near = torch.minimum((scale / shape) ** (1 / regularity), lifetime / (1 + s)).detach()
        waits, weights = fading_quadrature(near, silence, LAPSE_NODES)
        lapsed = still_waiting(waits) * s / (lifetime + waits)
        silent = silent + (lapsed * weights).sum(1)
    return rates.log_likelihood + (stayed + silent.log()).sum()


def _log_prior(law: _Parameters) -> Tensor:
    """Standard normal, on the effects and on log s. Without it, s and beta drift off together."""
    lapses = law.s.log().square() if law.s > 0 else 0
    effects = torch.cat([law.rate_effects, law.ending_effects])
    return -(effects.square().sum() + lapses) / 2


def fitted_numbers(law: RepeatLaw) -> list[str]:
    """The fields of the parts that the law has. The others stand at values that turn them off."""
    is_free = {
        "r": True,
        "alpha": True,
        "a": law.a != NEVER_ENDS.a,
        "b": law.a != NEVER_ENDS.a,
        "first_odds": law.first_odds not in (FEW_LEAVE, NEVER_ENDS.first_odds),
        "regularity": law.regularity != 1,
        "forgetting": law.forgetting > 0,
        "s": law.s > 0,
        "beta": law.s > 0,
    }
    return [name for name, free in is_free.items() if free]


def _maximise(customers: RecencyFrequency, start: RepeatLaw) -> Fit:
    """Over the numbers of the parts that `start` has, on a log scale, and over its effects."""
    free = fitted_numbers(start)
    given = {name: torch.tensor(x, dtype=torch.float64) for name, x in start.model_dump().items()}
    effects = [*start.rate_effects, *start.ending_effects]
    sizes = [len(free), len(start.rate_effects), len(start.ending_effects)]

    def law_at(point: Tensor) -> _Parameters:
        logs, rate_effects, ending_effects = point.split(sizes)
        numbers = dict(zip(free, logs.exp(), strict=True))
        law = _Parameters(**given | numbers)
        return law._replace(rate_effects=rate_effects, ending_effects=ending_effects)

    @torch.enable_grad()
    def loss_and_gradient(values: Array) -> tuple[float, Array]:
        point = torch.tensor(values, requires_grad=True)
        law = law_at(point)
        loss = -(_log_likelihood(law, customers) + _log_prior(law)) / len(customers.repeats)
        return loss.item(), torch.autograd.grad(loss, point)[0].nan_to_num().numpy()

    limits = {
        "regularity": (0, np.log(MOST_REGULARITY)),
        "forgetting": (-14, np.log(MOST_FORGETTING)),
        "alpha": (-40, 40),
    }
    result = scipy.optimize.minimize(
        loss_and_gradient,
        [given[name].log().item() for name in free] + effects,
        jac=True,
        method="L-BFGS-B",
        bounds=[limits.get(name, (-14, 12)) for name in free] + [(-10, 10)] * len(effects),
        options={"ftol": 1e-11, "maxiter": 300, "maxcor": 30},
    )
    best = {name: x.tolist() for name, x in law_at(torch.tensor(result.x))._asdict().items()}
    return Fit(RepeatLaw(**best), -result.fun * len(customers.repeats))


def fit_bg_nbd(customers: RecencyFrequency) -> RepeatLaw:
    """The paper's four numbers, with time in about a mean gap."""
    return _maximise(customers, BG_NBD).law


def gain_from_leaving(customers: RecencyFrequency) -> Gain:
    gain = _maximise(customers, BG_NBD).score - _maximise(customers, NEVER_ENDS).score
    return Gain.fitted(gain, numbers=2)


def fit_repeat_law(
    customers: RecencyFrequency, can_end: bool, can_forget: bool = True
) -> RepeatLaw:
    """Adds one part after another, and keeps those that gain."""
    best = _maximise(customers, BG_NBD if can_end else NEVER_ENDS)

    def with_part(**starting_values: float | list[float]) -> Fit:
        # A law without differences between sequences is a poor place to start from.
        restart = {"r": 1.0, "alpha": 1.0} if best.law.r > 100 else {}
        return _maximise(customers, best.law.model_copy(update=restart | starting_values))

    def if_clearly_better(richer: Fit, numbers: int = 1) -> Fit:
        return richer if Gain.fitted(richer.score - best.score, numbers).is_clear else best

    if can_end:
        best = if_clearly_better(with_part(first_odds=0.5))
    regular = with_part(regularity=1.5)
    if regular.law.regularity >= LEAST_REGULARITY:
        best = if_clearly_better(regular)
    if customers.traits is not None and customers.traits.size:
        traits = customers.traits.shape[1]
        numbers = max(int(np.linalg.matrix_rank(customers.traits - customers.traits.mean(0))), 1)
        best = if_clearly_better(with_part(rate_effects=[0.0] * traits), numbers)
        if can_end:
            best = if_clearly_better(with_part(ending_effects=[0.0] * traits), numbers)
    if can_end:
        # Lapses change forecasts far more than they change the likelihood.
        lapsing = with_part(s=1.0, beta=2 * float(customers.watched.max()))
        if Gain.fitted(lapsing.score - best.score, numbers=2).is_any:
            best = lapsing
    # Forgetting comes last, as it is the slowest to fit.
    if not can_forget or customers.gaps is None or customers.repeats.max() < 2:
        return best.law
    best = if_clearly_better(with_part(forgetting=MOST_FORGETTING / 2))
    if NEARLY_REGULAR <= regular.law.regularity < LEAST_REGULARITY:
        # Drift makes gaps less regular, and regular gaps hide drift, so both may only show together.
        both = with_part(regularity=1.5, forgetting=MOST_FORGETTING / 2)
        if both.law.regularity >= LEAST_REGULARITY:
            best = if_clearly_better(both, numbers=2)
    return best.law


def fit_pareto_nbd(customers: RecencyFrequency) -> RepeatLaw:
    """The paper's four numbers, with time in about the time watched. The weak prior on s stays."""
    return _maximise(customers, NEVER_ENDS.model_copy(update={"s": 1.0, "beta": 1.0})).law
