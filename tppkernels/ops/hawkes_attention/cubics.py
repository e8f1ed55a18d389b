"""Fits cubic pieces to phi.

A cubic passes through phi at fractions 0, 1/4, 3/4 and 1 of its piece. The middle, where its error
peaks, checks it.
"""

import math
from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.hawkes_attention import mlp
from tppkernels.ops.hawkes_attention.grid import CPU, Grid, cached_nodes, judge
from tppkernels.ops.hawkes_attention.phi import Phi, evaluate
from tppkernels.ops.library import register

# From phi at the five fractions, less its first value: the coefficients of 1, f, f^2 and f^3,
# and the error in the middle.
_FIT = (
    (0, 0, 0, 0, 0),
    (0, 8, -56 / 3, 32 / 3, 2 / 3),
    (0, 0, 0, 0, -1),
    (0, -8 / 3, 40 / 3, -32 / 3, 2 / 3),
    (0, 1, -16 / 3, 16 / 3, -1 / 6),
)


class _Cubics(torch.autograd.Function):
    """One linear map, with a direct backward pass: slicing would cost several passes more."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, values: Tensor) -> tuple[Tensor, Tensor]:
        # Taking the first value out keeps rounding small beside a phi near 1.
        first = values[..., :1]
        with torch.autocast(values.device.type, enabled=False):
            fit = (values - first) @ values.new_tensor(_FIT)
        error = fit[..., 4].abs() / values[..., 2].abs().clamp(min=1)
        error = error.flatten(0, 2).amax(0)
        ctx.mark_non_differentiable(error)
        return torch.cat([first, fit[..., 1:4]], -1), error

    @staticmethod
    def backward(ctx: object, grad: Tensor, _: Tensor) -> Tensor:
        first = (1, -19 / 3, 32 / 3, -16 / 3)
        with torch.autocast(grad.device.type, enabled=False):
            return grad @ grad.new_tensor([first, *(row[:4] for row in _FIT[1:])]).T


def fit_at(phis: dict[str, Phi], lags: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients [kernels, H, K, pieces, 4], and the worst error [pieces]."""
    parts = [evaluate(phi, lags.flatten().clone(), name) for name, phi in phis.items()]
    for name, part in zip(phis, parts, strict=True):
        if part.shape != parts[0].shape:
            raise ValueError(f"{name} gives {list(part.shape)}, but phi {list(parts[0].shape)}")
    values = (torch.stack(parts) if len(parts) > 1 else parts[0][None]).unflatten(3, (-1, 5))
    return _Cubics.apply(values)


def fit_on(phis: dict[str, Any], grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    """`fit_at` on the nodes of `grid`, through the fused kernel if every phi is a plain MLP."""
    found = [mlp.parameters_of(phi) for phi in phis.values()]
    fused = device == CPU and all(map(mlp.runs, found))
    if not fused or len({own[0].shape[:2] for own in found}) > 1:
        return fit_at(phis, cached_nodes(*grid, device))
    parts = [
        mlp.Table.apply(mlp.inputs_on(grid, phi.log_lag), *own)
        for phi, own in zip(phis.values(), found, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    return torch.cat([part[0] for part in parts]), torch.stack([part[1] for part in parts]).amax(0)


def worst(errors: Tensor) -> tuple[float, int]:
    piece = int(errors.nan_to_num(math.inf).argmax())
    return float(errors[piece]), piece


def _audit(errors: Tensor, lags: Tensor, tolerance: float) -> Tensor:
    error, piece = worst(errors)
    judge(error, float(lags[piece, 0]), tolerance)
    return errors.new_ones(())


# Returns 1 to be multiplied in, since a compiled graph drops an op whose result is unused.
audit = register(
    "audit_table(Tensor errors, Tensor lags, float tolerance) -> Tensor",
    _audit,
    lambda errors, *_: errors.new_empty(()),
)
