"""What a roll-out draws."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops import checks


class Futures(NamedTuple):
    times: Tensor  # [B, S, N] float64, since the last observed event
    types: Tensor  # [B, S, N]
    lengths: Tensor  # [B, S]
    weights: Tensor  # [B, S]: 1, or the inverse perplexity if the model gives one

    def real(self) -> Tensor:
        """[B, S, N]: which places hold an event."""
        return checks.present(self.lengths, self.times.shape[2])

    def of(self, rows: Tensor) -> "Futures":
        return Futures(*(x[rows] for x in self))
