"""Ageing speeds up all types alike. Here a type can take more than its share, at some ages."""

import numpy as np
import torch
from torch import Tensor, nn

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.parts.starting_values import type_shares
from python_models.events.scope import Scope

PRIOR_EVENTS = 20  # at the usual shares, that a piece's own counts are weighed against


class AgeTilts(nn.Module):
    """The log of each type's share in each piece of the time since the start, over its usual share.

    It is fixed before training. A network that had to learn it would rather go by the last few
    types, which tell it nothing of when a response begins.
    """

    knots: Tensor
    tilts: Tensor  # [pieces, K]

    def __init__(self, statistics: EventStatistics) -> None:
        super().__init__()
        self.statistics = statistics
        knots = torch.tensor(statistics.age_knots, dtype=torch.float64)
        self.register_buffer("knots", knots, persistent=False)
        self.register_buffer("tilts", torch.zeros(len(knots) + 1, statistics.num_types))

    def prepare(self, train: Sequences) -> None:
        num_types = self.statistics.num_types
        events = train.scored()
        starts = train.start_times_of_scored()
        ages_before = (train.times[events - 1] - starts) / self.statistics.mean_gap
        counts = np.zeros((len(self.tilts), num_types + 1))
        pieces = np.searchsorted(self.statistics.age_knots, ages_before)
        np.add.at(counts, (pieces, train.types[events]), 1)
        usual = type_shares(train, num_types)
        smoothed = torch.tensor(counts[:, :num_types]) + PRIOR_EVENTS * usual
        self.tilts.copy_((smoothed / smoothed.sum(1, keepdim=True) / usual).log())

    def forward(self, scope: Scope) -> Tensor:
        """[B, N, K]: to be added to the logits of the next event's type."""
        return self.tilts[torch.bucketize(scope.ages.contiguous(), self.knots)]
