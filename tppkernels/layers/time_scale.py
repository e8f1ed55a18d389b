"""Sets the time scale of a `GSMAttention` from the first batch that has a span."""

import torch
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel

from tppkernels.ops.runtime.library import register


def is_set(scale: Tensor) -> Tensor:
    """0 is unset. So is infinity, which half precision can make of a stored scale."""
    return (scale > 0) & (scale < torch.inf)


def settle(scale: Tensor, span: Tensor) -> Tensor:
    """Writes `span` into `scale` if that is unset, and returns a copy of the scale."""
    if torch.compiler.is_compiling() or not torch._C._are_functorch_transforms_active():
        return _settle_op(scale, span)
    # torch.func forbids the write, and under vmap it shows one sample's span alone.
    with torch._C._DisableFuncTorch():
        _settle(torch.func.debug_unwrap(scale), torch.func.debug_unwrap(span).amax())
    return scale.clone()


def _settle(scale: Tensor, span: Tensor) -> Tensor:
    if not is_set(scale).all():
        scale.copy_(torch.where(is_set(scale), scale, _largest_of_all_ranks(span)))
    return scale.clone()


def _largest_of_all_ranks(span: Tensor) -> Tensor:
    """Inside a forward pass of DDP, every rank comes here with the same unset scale."""
    wrapper = DistributedDataParallel._get_active_ddp_module()
    if wrapper is None:
        return span
    span = span.clone()
    distributed.all_reduce(span, distributed.ReduceOp.MAX, wrapper.process_group)
    return span


_settle_op = register(
    "settle_time_scale(Tensor(a!) scale, Tensor span) -> Tensor",
    _settle,
    lambda scale, span: torch.empty_like(scale),
)


def _settle_for_all_samples(
    info: object, dims: tuple[int | None, int | None], scale: Tensor, span: Tensor
) -> tuple[Tensor, int | None]:
    return _settle_op(scale, span.amax()), dims[0]


torch.library.register_vmap("tppkernels::settle_time_scale", _settle_for_all_samples)
