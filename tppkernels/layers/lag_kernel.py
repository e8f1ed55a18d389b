"""The learned lag kernel of Hawkes attention."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from tppkernels.ops import checks
from tppkernels.ops.hawkes_attention.phi import signed_log


class LagKernel(nn.Module):
    """One small GELU MLP for each head and event type: lags [n] -> [H, K, n].

    It has `depth` hidden layers of `width` units, and starts near 1, where Hawkes attention is
    plain attention. Keep weight decay off it, or it decays to a constant. The input is
    sign(lag) log(1 + |lag|), so lags should be in units of about one gap; `log_lag=False`
    feeds the raw lag, as the paper does.
    """

    def __init__(
        self,
        num_types: int,
        num_heads: int,
        width: int = 8,
        depth: int = 2,
        *,
        log_lag: bool = True,
    ) -> None:
        super().__init__()
        sizes = {"num_types": num_types, "num_heads": num_heads, "width": width, "depth": depth}
        for name, size in sizes.items():
            checks.count(name, size)
        self.num_types, self.num_heads, self.log_lag = num_types, num_heads, log_lag
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for fan_in, fan_out in itertools.pairwise([1, *[width] * depth, 1]):
            bound = fan_in**-0.5
            weight = torch.empty(num_heads, num_types, fan_out, fan_in).uniform_(-bound, bound)
            self.weights.append(weight)
            self.biases.append(torch.empty(num_heads, num_types, fan_out).uniform_(-bound, bound))
        with torch.no_grad():
            self.weights[-1].mul_(0.1)
            self.biases[-1].fill_(1.0)

    def forward(self, lags: Tensor) -> Tensor:
        return self._run(lags[None], None)

    def of_types(self, lags: Tensor, types: Tensor) -> Tensor:
        """The kernel of types[r] alone on lags[r]: [R, n], [R] -> [H, R, n]."""
        return self._run(lags, types)

    def plain_mlp(self) -> tuple[Any, ...]:
        """Weights, then biases, for the fused table. Empty if a subclass or a hook has a say."""
        if type(self) is not LagKernel or self._forward_hooks or self._forward_pre_hooks:
            return ()
        lists: Any = self._modules
        return *lists["weights"]._parameters.values(), *lists["biases"]._parameters.values()

    def _run(self, lags: Tensor, types: Tensor | None) -> Tensor:
        x = (signed_log(lags) if self.log_lag else lags)[:, None]
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if types is not None:
                weight, bias = weight[:, types], bias[:, types]
            rows = weight.shape[1]
            weight, bias = weight.to(x.dtype).flatten(0, 1), bias.to(x.dtype).flatten(0, 1)
            x = (
                nn.functional.gelu(x)
                if index
                else x.expand(self.num_heads, rows, -1, -1).flatten(0, 1)
            )
            x = torch.baddbmm(bias[..., None], weight, x)
        return x.view(self.num_heads, rows, lags.shape[1])

    def extra_repr(self) -> str:
        return f"num_types={self.num_types}, num_heads={self.num_heads}, log_lag={self.log_lag}"
