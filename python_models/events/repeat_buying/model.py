"""Repeat buying: BG/NBD, Pareto/NBD and their relatives. It has no network, and needs no training."""

import torch
from torch import Tensor

from python_models.data.events.dataset import EventData
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.abilities import ForecastWindow
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.steps import LEAST_LOG_RATE, StepsLaw
from python_models.events.parts.starting_values import type_shares
from python_models.events.repeat_buying.fitting import RecencyFrequency, fit_repeat_law
from python_models.events.repeat_buying.law import RepeatLaw
from python_models.events.repeat_buying.timing import RepeatTiming
from python_models.events.scope import Scope

PIECES = 32  # of the gap, at its quantiles


class RepeatBuyingStatistics(EventStatistics):
    law: RepeatLaw


def _fitted_law(data: EventData, statistics: EventStatistics, settings: EventSettings) -> RepeatLaw:
    customers = RecencyFrequency.of(data.learned_from(), statistics)
    can_end = settings.endings and statistics.ending_odds is not None
    return fit_repeat_law(customers, can_end)


class RepeatBuying(IntensityModel[EventSettings]):
    """Each sequence has a rate of its own, and may leave. Types come at their overall shares."""

    Settings = EventSettings
    Statistics = RepeatBuyingStatistics
    statistics: RepeatBuyingStatistics
    log_type_shares: Tensor

    def __init__(self, settings: EventSettings, statistics: RepeatBuyingStatistics) -> None:
        super().__init__(settings, statistics)
        self.ending = None  # the law has odds of its own
        self.timing = RepeatTiming(statistics.law, statistics, statistics.knots(PIECES))
        self.register_buffer("log_type_shares", torch.zeros(statistics.num_types))

    @classmethod
    def measure(cls, data: EventData, settings: EventSettings) -> RepeatBuyingStatistics:
        plain = data.statistics()
        return RepeatBuyingStatistics(**plain.model_dump(), law=_fitted_law(data, plain, settings))

    def measure_again(self, data: EventData) -> RepeatBuyingStatistics:
        law = _fitted_law(data, self.statistics, self.settings)
        return self.statistics.model_copy(update={"law": law})

    @property
    def estimates(self) -> RepeatLaw:
        """The fitted law, with time in the data's unit."""
        law = self.statistics.law
        unit = self.statistics.mean_gap
        in_unit = {"alpha": law.alpha * unit**law.regularity, "beta": law.beta * unit}
        return law.model_copy(update=in_unit)

    def prepare(self, train: Sequences) -> None:
        self.log_type_shares.copy_(type_shares(train, self.statistics.num_types).log())

    def law(self, scope: Scope) -> Law:
        event = self.timing(scope)
        law = StepsLaw(
            knots=self.timing.knots,
            log_totals=event.rates.log()
            .float()
            .clamp(LEAST_LOG_RATE, self.statistics.top_log_rate),
            log_mix=lambda piece: self.log_type_shares.expand(*piece.shape, -1),
        )
        law.ending = event.log_odds.float()
        return law

    @property
    def has_closed_counts(self) -> bool:
        return self.timing.has_closed_counts

    def closed_counts(self, window: ForecastWindow) -> Tensor:
        return self.timing.closed_counts(window) * self.log_type_shares.exp()
