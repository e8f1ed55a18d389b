"""How an event enters a network."""

import torch
from torch import Tensor, nn

from python_models import devices
from python_models.data.sequences import AMOUNT
from python_models.data.statistics import EventStatistics
from python_models.events.laws.steps import blur
from python_models.events.scope import Scope
from python_models.fused import add_embedding, chain
from tppkernels.ops.rowwise.stages import Lookup

FEATURE_DROPOUT = 0.15  # future events lack most features, so the model must learn to do without


def type_embedding(statistics: EventStatistics, width: int) -> nn.Embedding:
    """Row K stays 0. It stands for types that the model has not seen."""
    return nn.Embedding(statistics.num_types + 1, width, padding_idx=statistics.num_types)


class FeatureEmbedding(nn.Module):
    """The further columns of an event: a standardised number or a text's level, if it is present."""

    mean: Tensor
    scale: Tensor
    foreseen: Tensor  # whether future events have each column too
    is_number: Tensor
    text_columns: Tensor
    first_levels: Tensor  # of each text column, among the rows of `levels`

    def __init__(self, statistics: EventStatistics, width: int) -> None:
        super().__init__()
        count = len(statistics.feature_mean)
        self.linear = nn.Linear(2 * count, width, bias=False)
        self.texts = list(statistics.text_features)
        sizes = torch.tensor(list(statistics.text_features.values()), dtype=torch.int64)
        self.levels = nn.Embedding(int(sizes.sum()), width) if self.texts else None
        foreseen = torch.tensor([n in statistics.constant_features for n in range(count)])
        foreseen[AMOUNT] |= statistics.amounts is not None
        tables = {
            "mean": torch.tensor(statistics.feature_mean, dtype=torch.float64),
            "scale": torch.tensor(statistics.feature_scale, dtype=torch.float64),
            "foreseen": foreseen,
            "is_number": torch.tensor([n not in self.texts for n in range(count)]),
            "text_columns": torch.tensor(self.texts, dtype=torch.int64),
            "first_levels": sizes.cumsum(0) - sizes,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        present = features.isfinite()
        if self.training:
            kept = torch.rand_like(features[..., :1]) >= FEATURE_DROPOUT
            present = present & (kept | self.foreseen)
        numbers = torch.asinh((features - self.mean) / self.scale)
        numbers = torch.where(present & self.is_number, numbers, 0)
        x = self.linear(torch.cat([numbers, present], -1).float())
        if self.levels is None:
            return x
        texts = self.text_columns
        levels = self.levels(features[..., texts].nan_to_num().long() + self.first_levels)
        return x + (levels * present[..., texts, None]).sum(-2)


def _clocks(scope: Scope) -> Tensor:
    """[B, N, 3]: the gap, time and position on log scales."""
    if scope.times.requires_grad:
        parts = scope.gaps.clamp(min=0), scope.times.float() / 16, scope.positions / 16
        return torch.stack(parts, -1).log1p()
    # The same without a gradient, in two launches fewer on a GPU.
    clocks = scope.gaps.new_empty(*scope.gaps.shape, 3)
    torch.clamp(scope.gaps, min=0, out=clocks[..., 0])
    torch.div(scope.times, 16, out=clocks[..., 1])
    torch.div(scope.positions, 16, out=clocks[..., 2])
    return clocks.log1p_()


class EventEmbedding(nn.Module):
    """A vector for each event: the sum of those for its type and, if the data has any, its features.

    Called as `embedding(scope)`, it returns `[B, N, width]`. A type that was not in training adds 0.

    Args:
        statistics: The model's `EventStatistics`.
        width: Of the vectors.
        gap_pieces: If not 0, the event's gap, time and position are added too. The gap then has a
            learned vector for each of up to this many pieces, at quantiles of the training gaps.

    Examples:
        >>> from python_models.events.parts.embedding import EventEmbedding
        >>> from python_models.events.scope import Whole
        >>> run = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1)
        >>> embedding = EventEmbedding(run.model.statistics, width=8, gap_pieces=16)
        >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
        >>> scope = Whole(times, types=torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
        >>> embedding(scope).shape
        torch.Size([1, 3, 8])
    """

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
        x = self.types(scope.types) if self.pieces is None else self._with_times(scope, self.pieces)
        if self.features is not None and scope.features is not None:
            x = x + self.features(scope.features)
        return x

    def _with_times(self, scope: Scope, pieces: nn.Embedding) -> Tensor:
        blurred = scope.unchanging(pieces, lambda: self.blur @ pieces.weight)
        # A first event has no gap, and gets row 0.
        piece = torch.bucketize(scope.gaps.contiguous(), self.knots, right=True)
        clocks = _clocks(scope)
        if devices.is_gpu(clocks.device):
            # There, a sum costs a launch of its own unless it is fused with a product.
            of_types = self.types(scope.types)
            x = torch.addmm(of_types.flatten(0, 1), clocks.flatten(0, 1), self.clocks.weight.T)
            return chain(x.view_as(of_types), Lookup(blurred, piece))
        add_types = add_embedding(self.types, scope.types)
        return chain(clocks, self.clocks, add_types, Lookup(blurred, piece))
