"""How a lag kernel `phi` is called."""

from collections.abc import Callable

import torch
from torch import Tensor

from tppkernels.ops.runtime import modes

Phi = Callable[[Tensor], Tensor]  # lags [n] -> [H, K, n]


def signed_log(lags: Tensor) -> Tensor:
    sign = torch.where(lags < 0, -1, 1)  # not abs, whose gradient at 0 is 0
    return sign * torch.log1p(sign * lags)


def evaluate(phi: Phi, lags: Tensor, name: str = "phi") -> Tensor:
    """phi(lags), checked, and in full precision under autocast and TF32 too."""
    if not callable(phi):
        raise TypeError(f"{name} must be a callable or a table, got {type(phi).__name__}")
    with modes.full_precision(lags.device):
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


def of_types(phi: Phi, lags: Tensor, types: Tensor) -> Tensor:
    """phi[types[b, i]](lags[b, i, j]) as [B, H, i, j]."""
    rows = lags.flatten(0, 1)
    types = types.flatten().long()
    values = _of_types_by_row(phi, rows, types)
    return values.unflatten(1, lags.shape[:2]).transpose(0, 1)


def _of_types_by_row(phi: Phi, lags: Tensor, types: Tensor) -> Tensor:
    if hasattr(phi, "of_types"):  # this method saves evaluating all K kernels to keep one
        return phi.of_types(lags, types)
    return of_types_by_calling(phi, lags, types)


def of_types_by_calling(phi: Phi, lags: Tensor, types: Tensor) -> Tensor:
    """The kernel of types[r] on lags[r]: [R, n], [R] -> [H, R, n]."""
    values = evaluate(phi, lags.flatten()).unflatten(2, lags.shape)
    rows = torch.arange(types.shape[0], device=types.device)
    return values[:, types, rows]


def first_name(phis: dict[str, Phi]) -> str:
    """The argument that errors and warnings name."""
    return next(iter(phis))


def check_alike(values: dict[str, Tensor]) -> None:
    """Checks that several kernels gave the same number of heads and types."""
    first_name, first = next(iter(values.items()))
    for name, value in values.items():
        if value.shape[:2] != first.shape[:2]:
            raise ValueError(
                f"{name} has [H, K] = {list(value.shape[:2])}, "
                f"but {first_name} has {list(first.shape[:2])}"
            )


def check_heads(name: str, phi_heads: int, heads: int) -> None:
    if phi_heads != 1 and phi_heads != heads:
        raise ValueError(f"{name} has {phi_heads} heads, but q has {heads}")
