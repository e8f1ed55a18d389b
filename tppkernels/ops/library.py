"""Registers functions as `torch.ops.tppkernels.*`, which torch.compile treats as opaque."""

from collections.abc import Callable
from typing import Any

import torch

_LIBRARY = torch.library.Library("tppkernels", "DEF")


def register(
    schema: str,
    function: Callable[..., Any],
    fake: Callable[..., Any],
    backward: Callable[..., Any] | None = None,
    setup_context: Callable[..., None] | None = None,
) -> Any:
    """Defines an op for every device. `fake` gives its output shapes without computing."""
    name = _LIBRARY.define(schema)
    _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
    torch.library.register_fake(f"tppkernels::{name}", fake, lib=_LIBRARY)
    if backward is not None:
        torch.library.register_autograd(
            f"tppkernels::{name}", backward, setup_context=setup_context, lib=_LIBRARY
        )
    return getattr(torch.ops.tppkernels, name).default


def is_eager(x: torch.Tensor) -> bool:
    """Whether nothing is tracing `x`, so that an op may skip the dispatcher."""
    if torch.compiler.is_compiling() or type(x) not in (torch.Tensor, torch.nn.Parameter):
        return False
    return not (torch._C._len_torch_dispatch_stack() or torch.jit.is_tracing())


def no_second_derivative(ctx: Any, *grads: Any) -> None:
    raise RuntimeError('the fused kernels have no second derivative; use backend="reference"')
