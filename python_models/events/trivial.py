"""The trivial next-event predictors. They are scored by the same code as any model."""

import numpy as np
import torch
from torch import Tensor

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.steps import StepsLaw
from python_models.events.parts.heads import type_shares
from python_models.events.scope import Scope


class ConstantRates(IntensityModel):
    """`rates` [K + 1, K]: after each type, a constant rate per type, in events per mean gap."""

    rates: Tensor

    def __init__(self, statistics: EventStatistics, rates: Tensor) -> None:
        super().__init__(EventSettings(), statistics)
        self.register_buffer("rates", rates.float())

    def law(self, scope: Scope) -> Law:
        rates = self.rates[scope.types]
        total = rates.sum(-1, keepdim=True)
        log_mix = (rates / total).log()[..., None, :]
        return StepsLaw(
            total.new_zeros(1), total.log(), lambda piece: log_mix.expand(*piece.shape, -1)
        )


def constant(train: Sequences, statistics: EventStatistics) -> ConstantRates:
    """Always the mean gap and the commonest type."""
    known = statistics.num_types
    return ConstantRates(statistics, type_shares(train, known).expand(known + 1, -1))


def markov(train: Sequences, statistics: EventStatistics) -> ConstantRates:
    """Constant rates given the last type, smoothed by one average event after each type."""
    known, index = statistics.num_types, train.scored()
    before = train.types[index - 1].astype(np.int64)
    counts = np.bincount(before * (known + 1) + train.types[index], minlength=(known + 1) ** 2)
    spent = np.bincount(before, train.gaps() / statistics.mean_gap, known + 1)
    smoothed = torch.tensor(counts).view(known + 1, -1)[:, :known] + type_shares(train, known)
    return ConstantRates(statistics, smoothed / torch.tensor(spent + 1)[:, None])


TRIVIAL = {"constant": constant, "markov": markov}
