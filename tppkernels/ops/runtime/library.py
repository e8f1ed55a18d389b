"""Registers functions as `torch.ops.tppkernels.*`, which tracers and compilers treat as opaque."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar, cast

import torch
from torch import Tensor

from tppkernels.ops.runtime import modes

Function = TypeVar("Function", bound=Callable[..., object])

_LIBRARY = torch.library.Library("tppkernels", "DEF")


class _VmapInfo(Protocol):
    batch_size: int


def _looped(op: Callable[..., Tensor | tuple[Tensor, ...]]) -> Callable[..., object]:
    """A rule for `torch.vmap` that calls the op on one sample after another."""

    def rule(info: _VmapInfo, dims: Sequence[int | None], *arguments: object) -> object:
        def on_sample(index: int) -> Tensor | tuple[Tensor, ...]:
            sample = [
                x.select(dim, index) if isinstance(x, Tensor) and dim is not None else x
                for x, dim in zip(arguments, dims, strict=True)
            ]
            return op(*sample)

        results = [on_sample(index) for index in range(info.batch_size)]
        if isinstance(results[0], Tensor):
            return torch.stack(cast(list[Tensor], results)), 0
        return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), 0

    return rule


def register(
    schema: str,
    function: Function,
    fake: Callable[..., object],
    backward: Callable[..., object] | None = None,
    setup_context: Callable[..., None] | None = None,
) -> Function:
    """Defines an op for every device. `fake` gives its outputs' shapes without computing."""
    name = _LIBRARY.define(schema)
    full_name = f"tppkernels::{name}"
    _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
    torch.library.register_fake(full_name, fake, lib=_LIBRARY)
    if backward is not None:
        torch.library.register_autograd(
            full_name, backward, setup_context=setup_context, lib=_LIBRARY
        )
    return getattr(torch.ops.tppkernels, name).default


def register_check(
    schema: str,
    function: Function,
    fake: Callable[..., object],
    unchecked: Callable[..., object] | None = None,
) -> Function:
    """Defines an op that reads its inputs' values and has no gradient. It runs under vmap too.

    `unchecked` gives the same results from plain operators. It stands in for the op in ONNX.
    """
    op = register(schema, function, fake)
    torch.library.register_vmap(op, _looped(op), lib=_LIBRARY)  # type: ignore[arg-type]
    if unchecked is None:
        return op

    def call(*arguments: object) -> object:
        return unchecked(*arguments) if modes.is_exporting_to_onnx() else op(*arguments)

    return cast(Function, call)
