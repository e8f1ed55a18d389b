"""What a row can go through. Each stage is its own reference: [..., width] -> [..., width']."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn import functional

from tppkernels.ops.rowwise.piecewise import exposure, piece_of


class Linear(NamedTuple):
    weight: Tensor  # [width', width]
    bias: Tensor | None

    def __call__(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.weight, self.bias)


class Norm(NamedTuple):
    weight: Tensor  # [width]
    bias: Tensor
    epsilon: float

    def __call__(self, x: Tensor) -> Tensor:
        return functional.layer_norm(x, self.weight.shape, self.weight, self.bias, self.epsilon)


class Gelu(NamedTuple):
    def __call__(self, x: Tensor) -> Tensor:
        return functional.gelu(x)


class Drop(NamedTuple):
    """Dropout, at a rate of `dropped` / 256."""

    draws: Tensor  # random uint8, shaped as the rows are
    dropped: int

    def __call__(self, x: Tensor) -> Tensor:
        is_kept = self.draws >= self.dropped
        return x * is_kept.to(x.dtype).mul_(256 / (256 - self.dropped))


class Add(NamedTuple):
    addend: Tensor  # shaped as the rows are

    def __call__(self, x: Tensor) -> Tensor:
        return self.addend + x


class Lookup(NamedTuple):
    """Adds an embedding."""

    table: Tensor  # [entries, width]
    indices: Tensor  # [...] int64
    frozen: int | None = None  # an entry that gets no gradient

    def __call__(self, x: Tensor) -> Tensor:
        return x + functional.embedding(self.indices, self.table, self.frozen)


class LogSoftmax(NamedTuple):
    def __call__(self, x: Tensor) -> Tensor:
        return x.log_softmax(-1)


class Clamp(NamedTuple):
    low: float
    high: float

    def __call__(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)


class PiecewiseHazard(NamedTuple):
    """Gives two values: the log rate at the gap, and the integral of the rate up to the gap.

    A row holds the log rate of each piece, which is at most 88.
    """

    knots: Tensor  # [width]; see piecewise.py
    gaps: Tensor  # [...], finite and not negative. Neither tensor gets a gradient

    def __call__(self, x: Tensor) -> Tensor:
        log_rate = x.gather(-1, piece_of(self.knots, self.gaps)[..., None])
        integral = (x.exp() * exposure(self.knots, self.gaps)).sum(-1, keepdim=True)
        return torch.cat([log_rate, integral], -1)


class Layer(Protocol):
    """A stage, a module or a function."""

    def __call__(self, x: Tensor, /) -> Tensor: ...


class Residual(NamedTuple):
    branch: Sequence[Layer]  # it keeps the width. For the kernel, these must be stages

    def __call__(self, x: Tensor) -> Tensor:
        return x + reference(x, self.branch)


Stage = Linear | Norm | Gelu | Drop | Add | Lookup | LogSoftmax | Clamp | PiecewiseHazard | Residual


def reference(x: Tensor, stages: Sequence[Layer]) -> Tensor:
    for stage in stages:
        x = stage(x)
    return x
