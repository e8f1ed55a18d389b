"""How a lag kernel `phi` is called."""

from collections.abc import Callable

import torch
from torch import Tensor

Phi = Callable[[Tensor], Tensor]  # lags [n] -> [H, K, n]


def signed_log(lags: Tensor) -> Tensor:
    sign = torch.where(lags < 0, -1, 1)  # not abs, whose gradient at 0 is 0
    return sign * torch.log1p(sign * lags)


def evaluate(phi: Phi, lags: Tensor, name: str = "phi") -> Tensor:
    """phi(lags), checked, and in full precision under autocast too."""
    if not callable(phi):
        raise TypeError(f"{name} must be a callable or a table, got {type(phi).__name__}")
    with torch.autocast(lags.device.type, enabled=False):
        values = phi(lags)
    if not isinstance(values, Tensor) or not values.is_floating_point():
        got = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(f"{name} must return a floating-point tensor, got {got}")
    if values.dim() != 3 or values.shape[2] != lags.shape[0] or 0 in values.shape[:2]:
        raise ValueError(
            f"{name} must map lags [n={lags.shape[0]}] to [H, K, n], got {list(values.shape)}"
        )
    if values.device != lags.device:
        raise ValueError(f"{name} must return a tensor on {lags.device}, got {values.device}")
    return values.to(lags.dtype)


def count_types(phis: dict[str, Phi], heads: int, probe: Tensor) -> int:
    """K, found by calling each kernel on `probe`."""
    shapes = {name: evaluate(phi, probe, name).shape[:2] for name, phi in phis.items()}
    for name, shape in shapes.items():
        check_heads(name, shape[0], heads)
        if shape != shapes["phi"]:
            raise ValueError(f"{name} has [H, K] = {list(shape)}, phi has {list(shapes['phi'])}")
    return shapes["phi"][1]


def check_heads(name: str, own: int, heads: int) -> None:
    if own not in (1, heads):
        raise ValueError(f"{name} has {own} heads, but q has {heads}")
