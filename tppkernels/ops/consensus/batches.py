"""What the back ends take and give. All tensors are float64 or int64."""

from typing import NamedTuple

from torch import Tensor


class Samples(NamedTuple):
    """B groups of S right-padded sequences."""

    times: Tensor  # [B, S, N]
    types: Tensor
    lengths: Tensor  # [B, S]
    weights: Tensor  # [B, S], which add up to 1 in each group

    def on_cpu(self) -> "Samples":
        return Samples(*(x.cpu() for x in self))


class Sequences(NamedTuple):
    """One sequence for each group, with 0 in the padding."""

    times: Tensor  # [B, max_events]
    types: Tensor
    lengths: Tensor  # [B]
