"""The trivial next-event predictors. They are scored by the same code as any model."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from python_models.data.events.gap_table import GapTable
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.steps import StepsLaw
from python_models.events.parts.starting_values import type_shares
from python_models.events.scope import Scope


class ConstantRates(IntensityModel):
    """`rates` [K + 1, K]: after each type, a constant rate per type, in events per mean gap."""

    rates: Tensor

    def __init__(self, statistics: EventStatistics, rates: Tensor) -> None:
        super().__init__(EventSettings(endings=False), statistics)
        self.register_buffer("rates", rates.float())

    def law(self, scope: Scope) -> Law:
        rates = self.rates[scope.types]
        total = rates.sum(-1, keepdim=True)
        log_mix = (rates / total).log()[..., None, :]
        return StepsLaw(
            knots=total.new_zeros(1),
            log_totals=total.log(),
            log_mix=lambda piece: log_mix.expand(*piece.shape, -1),
        )


def _gap_table(train: Sequences, statistics: EventStatistics) -> GapTable:
    """With silence, if the statistics are of data that scores it."""
    spans = replace(train, ends=None) if statistics.silence is None else train
    return GapTable.of(spans, statistics.mean_gap)


def constant(train: Sequences, statistics: EventStatistics) -> ConstantRates:
    """One rate, and always the commonest type."""
    num_types = statistics.num_types
    gaps = _gap_table(train, statistics)
    is_plain = gaps.came.all() and train.pauses is None
    rate = 1.0 if is_plain else gaps.came.sum() / gaps.lengths.sum()
    return ConstantRates(statistics, rate * type_shares(train, num_types).expand(num_types + 1, -1))


def markov(train: Sequences, statistics: EventStatistics) -> ConstantRates:
    """Constant rates given the last type, smoothed by one average event after each type."""
    num_types = statistics.num_types
    size = num_types + 1  # with the unknown type
    scored = train.scored()
    pairs = train.types[scored - 1].astype(np.int64) * size + train.types[scored]
    counts = torch.tensor(np.bincount(pairs, minlength=size**2)).view(size, size)
    gaps = _gap_table(train, statistics)
    spent = np.bincount(gaps.types, gaps.lengths, size)
    smoothed = counts[:, :num_types] + type_shares(train, num_types)
    return ConstantRates(statistics, smoothed / torch.tensor(spent + 1)[:, None])


TRIVIAL = {"constant": constant, "markov": markov}
