"""Recurrent marked temporal point processes (Du et al., 2016)."""

import torch
from torch import nn

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.families import ExpLinearLaw
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.starting_values import start_at, type_shares
from python_models.events.scope import Scope
from python_models.settings import Width


class RMTPPSettings(EventSettings):
    d_model: Width = 32


class RMTPP(IntensityModel[RMTPPSettings]):
    """A total rate exp(v . h + w tau + b), and types from a softmax of h."""

    Settings = RMTPPSettings

    def __init__(self, settings: RMTPPSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        self.embedding = EventEmbedding(statistics, width)
        self.gap = nn.Linear(1, width)
        self.rnn = nn.RNN(width, width, batch_first=True)
        self.total = nn.Linear(width, 1)
        self.types = nn.Linear(width, statistics.num_types)
        self.slope = nn.Parameter(torch.zeros(1))

    def prepare(self, train: Sequences) -> None:
        start_at(self.total, torch.zeros(1))
        start_at(self.types, type_shares(train, self.statistics.num_types).log())

    def law(self, scope: Scope) -> Law:
        x = self.embedding(scope) + self.gap(scope.gaps.clamp(min=0).log1p()[..., None])
        hidden = scope.recur(self.rnn, x)
        total = self.total(hidden).clamp(max=self.statistics.top_log_rate)
        return ExpLinearLaw(total + self.types(hidden).log_softmax(-1), self.slope)
