"""A recurrent network that reads a history, and can read on into futures of it."""

import torch
from torch import Tensor, nn

from python_models.data.statistics import EventStatistics
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.scope import Scope

SHORT_GAP = 1e-3  # in mean gaps. The log scale of gaps levels off below it


class GapEmbedding(nn.Linear):
    """A gap [...] as a vector, from two log scales: one for long gaps, and one for short gaps."""

    def __init__(self, width: int) -> None:
        super().__init__(2, width)

    def forward(self, gaps: Tensor) -> Tensor:
        gaps = gaps.clamp(min=0)  # a first event has none
        return super().forward(torch.stack([gaps.log1p(), (gaps + SHORT_GAP).log() / 4], -1))


class HistoryGRU(nn.Module):
    """A GRU over types and gaps."""

    def __init__(self, statistics: EventStatistics, width: int) -> None:
        super().__init__()
        self.embedding = EventEmbedding(statistics, width)
        self.gap = GapEmbedding(width)
        self.rnn = nn.GRU(width, width, batch_first=True)

    def forward(self, scope: Scope) -> Tensor:
        """[B, N, d]: the state after each event."""
        return scope.recur(self.rnn, self.embedding(scope) + self.gap(scope.gaps))

    def onward(self, state: Tensor, gaps: Tensor, types: Tensor) -> Tensor:
        """[R, N, d]: from `state` [R, d], the state after each of the further events [R, N]."""
        x = self.embedding.types(types) + self.gap(gaps)
        return self.rnn(x, state[None].contiguous())[0]
