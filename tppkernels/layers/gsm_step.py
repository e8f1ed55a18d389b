"""GSM attention, as quick_step.py takes it."""

import math

import torch
from torch import Tensor, nn

from tppkernels.layers.gsm_factor import LEAST_LENGTHSCALE, Factor, SmallLinear
from tppkernels.ops.decoding.appending import Buffers
from tppkernels.ops.gsm_attention import cpu, fused
from tppkernels.ops.gsm_attention.reference import Spectrum

# Within these, lengthscales in the unit of the given times stay within the kernel's limits.
TIME_SCALES = (1e-6, 1e9)


class GsmStep:
    """Its kernel reads the times as they were given, so its lengthscales are in their unit.

    The networks of the three factors run as one batch.
    """

    op = "gsm_attention"
    num_types = 0
    has_features = True

    def __init__(
        self, factors: list[Factor], scale: float, origin: float | None, is_bias: bool
    ) -> None:
        self.scale = scale
        self.origin = origin
        self.is_bias = is_bias
        self.relu = factors[0].relu
        width = max([x.hidden.out_features for x in factors if x.form == "varying"], default=1)
        networks = zip(*[_as_network(factor, width) for factor in factors], strict=True)
        self.slopes, self.hidden_bias, self.weights, self.last_bias = map(torch.stack, networks)
        gains = torch.stack([factor.start for factor in factors])[:, None]
        units = gains.new_tensor([1, scale, 1])[:, None, None]
        self.gains = gains * units / (1 if self.relu else math.log(2))
        self.floors = gains.new_tensor([0, LEAST_LENGTHSCALE * scale, 0])[:, None, None]

    def features(self, times: Tensor, first_times: Tensor) -> Tensor | None:
        times = (times - (first_times if self.origin is None else self.origin)).div_(self.scale)
        hidden = torch.addcmul(self.hidden_bias, times.asinh().float().view(-1, 1), self.slopes)
        hidden = hidden.relu_() if self.relu else hidden.tanh_()
        raw = torch.baddbmm(self.last_bias, hidden, self.weights)
        raw = raw.add_(1).relu_() if self.relu else nn.functional.softplus(raw)
        values = torch.addcmul(self.floors, raw, self.gains)
        spectrum = Spectrum(*values.view(3, *times.shape, -1).unbind())
        pending = cpu.features(spectrum, times, lengths=None)
        return None if pending is None else pending.value

    def operands(
        self, buffers: Buffers, query_features: Tensor | None, reach: float
    ) -> fused.Operands:
        assert query_features is not None and buffers.features is not None
        return fused.Operands(query_features, buffers.features, self.is_bias)


def is_as_built(factors: nn.ModuleDict) -> bool:
    """Whether no part has code of its own, which `GsmStep` would skip."""
    return all(
        type(part) in (nn.ModuleDict, Factor, nn.Linear, SmallLinear)
        and not (part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part))
        for part in factors.modules()
    )


def _as_network(factor: Factor, width: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Both layers' weights and biases, for inputs [n, 1]. A factor without them has zeros."""
    if factor.form == "varying":
        hidden, last = factor.hidden, factor.last
        return hidden.weight.T, hidden.bias[None], last.weight.T, last.bias[None]
    start = factor.start
    value = factor.value if factor.form == "constant" else torch.zeros_like(start)
    no_hidden = start.new_zeros(1, width)
    return no_hidden, no_hidden, start.new_zeros(width, len(start)), value[None]
