"""What CUDA refuses, and where it makes the host wait. Operators go by their names in ATen."""

import functools

import torch
from torch import Tensor
from torch._ops import OpOverload

from tests.device.simulator.memory import is_on_device, is_pinned, tensors_in

# The host needs a value, or the size of the result depends on the values.
_ALWAYS_WAIT = {
    "_local_scalar_dense",
    "equal",
    "nonzero",
    "masked_select",
    "bincount",
    "histc",
    "_unique",
    "_unique2",
    "unique_dim",
    "unique_consecutive",
    "unique_dim_consecutive",
    "_linalg_eigh",
    "_linalg_svd",
}
_INDEXING = {"index", "_index_put_impl_"}
_TAKE_A_VALUE = {"masked_fill_", "index_fill_"}  # as a number, which they read if it is a tensor
_TAKE_HOST_SCALARS = {"fill_", "where", "floor_divide", "_index_put_impl_", *_TAKE_A_VALUE}
_ONLY_ALLOCATE = {"empty", "empty_strided", "resize_"}

generators_on_device: set[int] = set()  # the addresses of their states


@functools.cache
def name_of(op: OpOverload) -> str:
    return op._schema.name.removeprefix("aten::")


def check_operands(op: OpOverload, args: tuple, kwargs: dict) -> None:
    """Raises if one belongs to the host, unless it is an index or stands for a number."""
    name = name_of(op)
    generator = kwargs.get("generator")
    if generator is not None and generator._cdata not in generators_on_device:
        raise RuntimeError(f"{name}: Expected a 'gpu' device type for generator but found 'cpu'")
    if name in _INDEXING:
        if not is_on_device(args[0]):
            raise RuntimeError(f"{name}: indices should be on cpu, like the indexed tensor")
        args = (args[0], *args[2:])
    for tensor in tensors_in((args, kwargs)):
        if is_on_device(tensor):
            continue
        is_written = tensor is kwargs.get("out") or (name.endswith("_") and tensor is args[0])
        takes_scalars = torch.Tag.pointwise in op.tags or name in _TAKE_HOST_SCALARS
        if tensor.dim() > 0 or is_written or not takes_scalars:
            raise RuntimeError(
                f"{name}: Expected all tensors to be on the same device, but found gpu:0 and cpu"
            )


def waits(op: OpOverload, args: tuple, kwargs: dict) -> bool:
    name = name_of(op)
    if name in _INDEXING:
        return _indexing_waits(*args[1:4])
    if name in _TAKE_A_VALUE:
        return is_on_device(args[-1])
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    if name == "normal":  # it checks a tensor of spreads
        return len(args) > 1 and is_on_device(args[1])
    return name in _ALWAYS_WAIT


def _indexing_waits(
    indices: list[Tensor | None], values: Tensor | None = None, accumulate: bool = False
) -> bool:
    """A mask is turned into positions, and whatever is on the host is copied over."""
    given = [index for index in indices if index is not None]
    has_mask = any(index.dtype == torch.bool for index in given)
    if not all(map(is_on_device, given)):
        return True
    if values is None or is_on_device(values):
        return has_mask
    is_masked_fill = has_mask and len(given) == 1 and not accumulate
    return not is_masked_fill


def copy_waits(target: Tensor, source: Tensor, non_blocking: bool) -> bool:
    if not is_on_device(target):
        return True
    return not (is_on_device(source) or (non_blocking and is_pinned(source)))


def launches(op: OpOverload) -> int:
    name = name_of(op)
    return 0 if name in _ONLY_ALLOCATE or name == "_local_scalar_dense" else 1
