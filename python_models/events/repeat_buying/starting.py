"""Whether a network should start from the law of repeat buying, or from one rate for each piece."""

from typing import Literal

import numpy as np
import torch

from python_models.data.events.dataset import EventData
from python_models.data.events.gap_table import GapTable
from python_models.data.events.piecewise import PiecewiseFit
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import EventStatistics
from python_models.events.parts.traits import traits_of
from python_models.events.repeat_buying.fitting import RecencyFrequency, fit_repeat_law
from python_models.events.repeat_buying.law import RepeatLaw, Standing, remembered_sums
from python_models.gate import Gain

LEAST_SEQUENCES = 20
ENOUGH_EVENTS = 1000  # in validation, to tell a small gain from none
PIECES = 16  # of the laws that are compared


def _operational_times(spans: Sequences, mean_gap: float, law: RepeatLaw) -> Array:
    """At every event of the spans' sequences, since its sequence's first event."""
    events = ranges(spans.origins, spans.stops)
    owners = np.repeat(np.arange(len(spans)), spans.stops - spans.origins)
    earlier = np.maximum(events - 1, spans.origins[owners])
    gaps = spans.time_watched(spans.times[earlier], spans.times[events], owners) / mean_gap
    spent = torch.tensor(gaps**law.regularity)
    places = torch.tensor(events - spans.origins[owners])
    times = np.zeros(len(spans.times))
    times[events] = remembered_sums(spent, places, law.forgetting).numpy()
    return times


def _standing(
    spans: Sequences, gaps: GapTable, statistics: EventStatistics, law: RepeatLaw
) -> Standing:
    """At the start of each gap."""
    ages = torch.tensor(gaps.ages)
    operational_time = ages
    if law.regularity != 1 or law.forgetting:
        at_events = _operational_times(spans, statistics.mean_gap, law)
        operational_time = torch.tensor(at_events[gaps.after])
    features = None if spans.features is None else torch.tensor(spans.features[gaps.after])
    traits = traits_of(statistics, features, ages)
    return Standing(torch.tensor(gaps.repeats), ages, operational_time, traits)


def piecewise_fit_around(
    law: RepeatLaw, spans: Sequences, statistics: EventStatistics, knots: Array
) -> PiecewiseFit:
    """Its rates are a factor on the law's in each piece."""
    gaps = GapTable.of(spans, statistics.mean_gap).sample()
    edges = torch.tensor(knots)
    event = law.next_event(_standing(spans, gaps, statistics, law), edges, law.speeds(edges))
    return PiecewiseFit(gaps, knots, event.rates.numpy(), event.log_odds.numpy())


def fit_law_to(spans: Sequences, statistics: EventStatistics, can_end: bool) -> RepeatLaw:
    """With forgetting only if that still gains once each piece of the gap has a factor.

    Forgetting widens the law of a gap, so it also gains from bursts at a steady rate. The factors
    explain those, and leave the gain that comes from drift.
    """
    customers = RecencyFrequency.of(spans, statistics)
    law = fit_repeat_law(customers, can_end)
    if not law.forgetting:
        return law
    steady = fit_repeat_law(customers, can_end, can_forget=False)
    knots = statistics.knots_through_silence(PIECES)

    def score_with_factors(candidate: RepeatLaw) -> float:
        fit = piecewise_fit_around(candidate, spans, statistics, knots)
        return fit.log_likelihood(fit.best_rates()).sum()

    return max(steady, law, key=score_with_factors)


def _gain_as_a_start(
    law: RepeatLaw, train: Sequences, valid: Sequences, statistics: EventStatistics
) -> Gain:
    knots = statistics.knots_through_silence(PIECES)
    factors = piecewise_fit_around(law, train, statistics, knots).best_rates()
    with_law = piecewise_fit_around(law, valid, statistics, knots).log_likelihood(factors)
    rates = statistics.piecewise_fit(train, knots).best_rates()
    without = statistics.piecewise_fit(valid, knots).log_likelihood(rates)
    return Gain.held_out(with_law - without)


def choose_starting_law(
    data: EventData, statistics: EventStatistics, mode: Literal["auto", "on", "off"]
) -> RepeatLaw | None:
    """With auto, it is kept if a fit to the training split alone gains in validation.

    The law that is returned is fitted to both splits.
    """
    train = data.splits["train"]
    if mode == "off" or statistics.silence is None:
        return None

    def fitted_to(spans: Sequences) -> RepeatLaw:
        return fit_law_to(spans, statistics, can_end=statistics.ending_odds is not None)

    if mode == "auto":
        if np.count_nonzero(train.lengths) < LEAST_SEQUENCES:
            return None
        valid = data.splits.get("valid", train)
        # It extrapolates better than a network does, so it need not gain clearly.
        gain = _gain_as_a_start(fitted_to(train), train, valid, statistics)
        # A study's few events cannot show a gain, and teach a network even less.
        is_undecided = statistics.opens and valid.count < ENOUGH_EVENTS and not gain.is_clear_loss
        if not (gain.is_any or is_undecided):
            return None
    return fitted_to(data.learned_from())
