"""The self-attentive Hawkes process (Zhang et al., 2020)."""

import torch
from torch import nn

from python_models.blocks import plain_transformer, sinusoids
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import IntensityModel, TransformerSettings
from python_models.events.laws.base import Law
from python_models.events.laws.families import SoftplusDecayLaw
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.starting_values import inverse_softplus, start_at, type_shares
from python_models.events.scope import Scope


class SAHP(IntensityModel[TransformerSettings]):
    """softplus(mu + (eta - mu) exp(-gamma tau)), on positions whose phase is shifted by time."""

    Settings = TransformerSettings

    def __init__(self, settings: TransformerSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        self.embedding = EventEmbedding(statistics, width)
        self.encoder = plain_transformer(settings)
        self.shift = nn.Parameter(0.1 * torch.randn((width + 1) // 2))
        self.head = nn.Linear(width, 3 * statistics.num_types)

    def prepare(self, train: Sequences) -> None:
        level = inverse_softplus(type_shares(train, self.statistics.num_types))
        start_at(self.head, torch.cat([level, level + 0.1, torch.ones_like(level)]))

    def law(self, scope: Scope) -> Law:
        phase = self.shift * scope.times[..., None]
        x = self.embedding(scope) + sinusoids(scope.positions, self.settings.d_model, phase)
        mu, eta, gamma = self.head(self.encoder(x, scope)).chunk(3, -1)
        return SoftplusDecayLaw(mu, eta - mu, nn.functional.softplus(gamma))
