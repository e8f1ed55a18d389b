"""The device's memory. Each of its storages points into one of the host's, and keeps that alive."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("gpu")

DEVICE = torch.device("gpu", 0)
HOST = torch.device("cpu")
HOST_KERNELS = torch.DispatchKeySet(torch.DispatchKey.CPU)

_SEQUENCES = (list, tuple)
_SET_STORAGE = torch.ops.aten.set_.source_Storage_storage_offset


def is_on_device(value: object) -> bool:
    return isinstance(value, Tensor) and not value.is_cpu


def held(tensor: Tensor) -> Tensor:
    """A CPU tensor over the memory of a device tensor."""
    values = torch.empty(0, dtype=tensor.dtype, device=HOST)
    on_host = tensor.untyped_storage().on_host
    on_host.of_device = StorageWeakRef(tensor.untyped_storage())  # by which a graph sees it freed
    return values.set_(on_host, tensor.storage_offset(), tensor.shape, tensor.stride())


def holding(values: Tensor) -> Tensor:
    """A device tensor over the memory of a CPU tensor."""
    tensor = torch._C._acc.create_empty_tensor((0,), values.dtype)
    point_at(tensor, values)
    return tensor


def point_at(tensor: Tensor, values: Tensor) -> None:
    """Gives a device tensor the memory and the shape of a CPU tensor."""
    on_host = values.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        on_host.data_ptr(), DEVICE, on_host.nbytes()
    )
    storage.on_host = on_host
    layout = (values.storage_offset(), values.shape, values.stride())
    _SET_STORAGE.redispatch(HOST_KERNELS, tensor, storage, *layout)


def pinned(values: Tensor) -> Tensor:
    copy = values.clone()
    copy.untyped_storage().is_page_locked = True
    return copy


def is_pinned(values: Tensor) -> bool:
    return getattr(values.untyped_storage(), "is_page_locked", False)


def tensors_in(value: object) -> Iterator[Tensor]:
    """Those in nested lists, tuples and dicts."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, dict):
        yield from tensors_in(list(value.values()))
    elif isinstance(value, _SEQUENCES):
        for part in value:
            yield from tensors_in(part)


def map_tensors(convert: Callable[[Tensor], Tensor], value):
    """The same nested lists, tuples and dicts, with each tensor converted."""
    if isinstance(value, Tensor):
        return convert(value)
    if isinstance(value, dict):
        return {key: map_tensors(convert, part) for key, part in value.items()}
    if isinstance(value, _SEQUENCES):
        parts = [map_tensors(convert, part) for part in value]
        is_named_tuple = hasattr(value, "_make")
        return value._make(parts) if is_named_tuple else type(value)(parts)
    return value
