"""How an event enters a network."""

import torch
from torch import Tensor, nn

from python_models.data.statistics import EventStatistics
from python_models.events.laws.steps import blur, piece_of
from python_models.events.scope import Scope

FEATURE_DROPOUT = 0.15  # future events have no features, so the model must learn to do without


def type_embedding(statistics: EventStatistics, width: int) -> nn.Embedding:
    """Row K stays 0. It stands for types that the model has not seen."""
    return nn.Embedding(statistics.num_types + 1, width, padding_idx=statistics.num_types)


class FeatureEmbedding(nn.Module):
    """The numeric columns of an event, standardised, each with a flag for being present."""

    mean: Tensor
    scale: Tensor

    def __init__(self, statistics: EventStatistics, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(2 * len(statistics.feature_mean), width, bias=False)
        for name in ("mean", "scale"):
            values = torch.tensor(getattr(statistics, f"feature_{name}"), dtype=torch.float64)
            self.register_buffer(name, values, persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        present = features.isfinite()
        if self.training:
            present = present & (torch.rand_like(features[..., :1]) >= FEATURE_DROPOUT)
        values = torch.where(present, torch.asinh((features - self.mean) / self.scale), 0)
        return self.linear(torch.cat([values, present], -1).float())


class EventEmbedding(nn.Module):
    """The type, the numeric columns if any, and with `gap_pieces` the gap, time and position."""

    knots: Tensor
    blur: Tensor

    def __init__(self, statistics: EventStatistics, width: int, gap_pieces: int = 0) -> None:
        super().__init__()
        self.types = type_embedding(statistics, width)
        self.features = FeatureEmbedding(statistics, width) if statistics.feature_mean else None
        self.pieces = None
        if gap_pieces:
            self.register_buffer("knots", torch.tensor(statistics.knots(gap_pieces)).float())
            self.pieces = nn.Embedding(len(self.knots) + 1, width)
            self.register_buffer("blur", blur(len(self.knots) + 1), persistent=False)
            self.clocks = nn.Linear(3, width, bias=False)
            nn.init.normal_(self.pieces.weight, std=0.1)

    def forward(self, scope: Scope) -> Tensor:
        x = self.types(scope.types)
        if self.pieces is not None:
            x = x + nn.functional.embedding(
                piece_of(self.knots, scope.gaps) + 1, self.blur @ self.pieces.weight
            )
            clocks = scope.gaps.clamp(min=0), scope.times.float() / 16, scope.positions / 16
            x = x + self.clocks(torch.stack(clocks, -1).log1p())
        if self.features is not None and scope.features is not None:
            x = x + self.features(scope.features)
        return x
