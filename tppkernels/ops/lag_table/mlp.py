"""The networks of a `LagKernel`, apart from the module that owns their parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.lag_table.phi import signed_log


class Mlp(NamedTuple):
    """A GELU network from a lag to a number, for each head and type."""

    parameters: tuple[Tensor, ...]  # weights [H, K, out, in] of each layer, then biases [H, K, out]
    log_lag: bool

    @property
    def depth(self) -> int:
        """The number of hidden layers."""
        return len(self.parameters) // 2 - 1

    @property
    def weights(self) -> tuple[Tensor, ...]:
        return self.parameters[: self.depth + 1]

    @property
    def biases(self) -> tuple[Tensor, ...]:
        return self.parameters[self.depth + 1 :]

    def of_all_types(self, lags: Tensor) -> Tensor:
        """[n] -> [H, K, n]."""
        return self._run(lags[None], self.parameters)

    def of_types(self, lags: Tensor, types: Tensor) -> Tensor:
        """The network of types[r] alone on lags[r]: [R, n], [R] -> [H, R, n]."""
        return self._run(lags, tuple(x[:, types] for x in self.parameters))

    def _run(self, lags: Tensor, parameters: tuple[Tensor, ...]) -> Tensor:
        heads, rows = parameters[0].shape[:2]
        layers = len(parameters) // 2
        x = signed_log(lags) if self.log_lag else lags
        x = x[:, None].expand(heads, rows, -1, -1).flatten(0, 1)
        for layer in range(layers):
            weight = parameters[layer].to(x.dtype).flatten(0, 1)
            bias = parameters[layers + layer].to(x.dtype).flatten(0, 1)
            if layer > 0:
                x = torch.nn.functional.gelu(x)
            x = torch.baddbmm(bias[..., None], weight, x)
        return x.view(heads, rows, lags.shape[1])


def split_among(kernels: int, parameters: Sequence[Tensor], log_lag: bool) -> list[Mlp]:
    """From the parameters of so many lag kernels of one depth, one kernel's after another's."""
    count = len(parameters) // kernels
    starts = range(0, len(parameters), count)
    return [Mlp(tuple(parameters[start : start + count]), log_lag) for start in starts]
