"""Repeat buying: BG/NBD, Pareto/NBD and their relatives. It has no network, and `measure` fits it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from python_models import notes
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.data.statistics import EventStatistics
from python_models.events.abilities import CountFormula
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.steps import LEAST_LOG_RATE, StepsLaw
from python_models.events.parts.starting_values import type_shares
from python_models.events.repeat_buying.fitting import (
    RecencyFrequency,
    fitted_numbers,
    gain_from_leaving,
)
from python_models.events.repeat_buying.law import RepeatLaw
from python_models.events.repeat_buying.starting import fit_law_to
from python_models.events.repeat_buying.timing import RepeatTiming
from python_models.events.scope import Scope

PIECES = 32  # of the gap, at its quantiles
RISING_KNOTS = np.geomspace(1 / 8, 2, 24)  # in mean gaps, where a regular buyer's rate rises
MANY_TIES = 0.2  # of the gaps


class RepeatBuyingStatistics(EventStatistics):
    law: RepeatLaw
    type_shares: list[float]


def _sequences_leave(customers: RecencyFrequency, plain: EventStatistics) -> bool:
    """Churn changes forecasts far more than it changes the likelihood, so any gain will do.

    Only sequences that are watched from a start, as in a study, must show it clearly.
    """
    if plain.silence is None or plain.terminal_types:
        return False
    if plain.opens:
        return gain_from_leaving(customers).is_clear
    return plain.ending_odds is not None or gain_from_leaving(customers).is_any


def _fitted(
    data: EventData, plain: EventStatistics, settings: EventSettings
) -> RepeatBuyingStatistics:
    spans = data.learned_from()
    customers = RecencyFrequency.of(spans, plain)
    can_end = settings.endings and _sequences_leave(customers, plain)
    # The law has odds of its own, so these only say whether sequences end.
    plain = plain.with_ending_odds([0.0] * (2 * plain.num_types + 2) if can_end else None)
    return RepeatBuyingStatistics(
        **plain.model_dump(include=set(EventStatistics.model_fields)),
        law=fit_law_to(spans, plain, can_end),
        type_shares=type_shares(spans, plain.num_types).tolist(),
    )


def _warn_of_what_it_cannot_model(data: EventData) -> None:
    if changing := [feature.name for feature in data.features if not feature.constant]:
        notes.warn(
            f"repeat-buying makes no use of the `features` {changing}, which change within sequences"
        )
    train = data.splits["train"]
    tied = (replace(train, times=train.as_stamped).gaps() == 0).mean()
    if tied > MANY_TIES and "counts" not in data.columns:
        notes.warn(
            f"{tied:.0%} of repeat events share a time with the one before, and repeat-buying takes "
            "each for a purchase of its own. If they are the lines of one order, merge them"
        )


def _knots(statistics: RepeatBuyingStatistics) -> Array:
    """Regular gaps have all their quantiles close together, and would leave the rise flat."""
    at_quantiles = statistics.knots(PIECES)
    return (
        at_quantiles if statistics.law.regularity == 1 else np.union1d(at_quantiles, RISING_KNOTS)
    )


class RepeatBuying(IntensityModel[EventSettings]):
    """Each sequence has a rate of its own, and may leave. Types come at their overall shares."""

    Settings = EventSettings
    Statistics = RepeatBuyingStatistics
    statistics: RepeatBuyingStatistics
    log_type_shares: Tensor

    def __init__(self, settings: EventSettings, statistics: RepeatBuyingStatistics) -> None:
        super().__init__(settings, statistics)
        self.ending = None  # the law has odds of its own
        self.timing = RepeatTiming(statistics.law, statistics, _knots(statistics))
        log_shares = torch.tensor(statistics.type_shares).log()
        self.register_buffer("log_type_shares", log_shares, persistent=False)

    def law(self, scope: Scope) -> Law:
        event = self.timing(scope)
        log_rates = event.rates.log().float()
        law = StepsLaw(
            knots=self.timing.knots,
            log_totals=log_rates.clamp(LEAST_LOG_RATE, self.statistics.top_log_rate),
            log_mix=lambda piece: self.log_type_shares.expand(*piece.shape, -1),
        )
        law.ending = event.log_odds.float()
        return law

    def count_formula(self) -> CountFormula | None:
        in_all = self.timing.count_formula()
        if in_all is None:
            return None
        return lambda window: in_all(window) * self.log_type_shares.exp()

    @classmethod
    def measure(cls, data: EventData, settings: EventSettings) -> RepeatBuyingStatistics:
        plain = data.statistics()
        _warn_of_what_it_cannot_model(data)
        return _fitted(data, plain, settings)

    def measure_again(self, data: EventData) -> RepeatBuyingStatistics:
        """All is fitted anew, but for the bins of amounts, which set the shapes of their weights."""
        plain = data.statistics().model_copy(update={"amounts": self.statistics.amounts})
        return _fitted(data, plain, self.settings)

    @property
    def estimates(self) -> dict[str, float | list[float]]:
        """The numbers of the parts that the law has, with time in the data's unit."""
        law = self.statistics.law
        unit = self.statistics.mean_gap
        in_unit = {"alpha": law.alpha * unit**law.regularity, "beta": law.beta * unit}
        numbers = law.model_dump() | in_unit
        effects = [name for name in ("rate_effects", "ending_effects") if numbers[name]]
        return {name: numbers[name] for name in [*fitted_numbers(law), *effects]}
