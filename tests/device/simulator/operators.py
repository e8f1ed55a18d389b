"""Gives the device every operator that has a CPU kernel, by running that on the held values."""

import functools

import torch
from torch import Tensor
from torch._ops import OpOverload

from tests.device.simulator import cuda_api, memory, rules, stream
from tests.device.simulator.memory import HOST, HOST_KERNELS, held, holding, is_on_device

_LIBRARY = torch.library.Library("aten", "IMPL")
_DEVICE_KEY = "PrivateUse1"


def install() -> None:
    names = set(torch._C._dispatch_get_registrations_for_dispatch_key("CPU"))
    # The CPU loops over a list of tensors, where CUDA has one kernel for them all.
    names |= {name for name in torch._C._dispatch_get_all_op_names() if "::_foreach_" in name}
    for name in names:
        if name.startswith("aten::"):
            _LIBRARY.impl(name, functools.partial(_dispatch, name), _DEVICE_KEY)
    _LIBRARY.impl("copy_", _copy, _DEVICE_KEY, allow_override=True)
    _LIBRARY.impl("_pin_memory", _pin_memory, "CPU")
    _LIBRARY.impl("is_pinned", lambda values, device=None: memory.is_pinned(values), "CPU")


def _pin_memory(values: Tensor, device: torch.device | None = None) -> Tensor:
    stream.forbid_in_capture("pins memory, which a replay would read after it is freed")
    return memory.pinned(values)


@functools.cache
def _operator(full_name: str) -> OpOverload:
    name, _, overload = full_name.removeprefix("aten::").partition(".")
    return getattr(getattr(torch.ops.aten, name), overload or "default")


def _dispatch(full_name: str, /, *args, **kwargs):
    op = _operator(full_name)
    name = rules.name_of(op)
    if op.is_view or name in ("set_", "is_set_to"):  # these touch no values
        return op.redispatch(HOST_KERNELS, *args, **kwargs)
    if not name.startswith("_foreach_"):
        rules.check_operands(op, args, kwargs)
    if torch.Tag.nondeterministic_seeded in op.tags:
        _prepare_draw(name, kwargs.get("generator"))
    if rules.waits(op, args, kwargs):
        stream.wait(name)
    return _run_on_host(op, _with_numbers_as_tensors(op, args), kwargs)


def _prepare_draw(name: str, generator: torch.Generator | None) -> None:
    cuda_api.check_draw(generator or torch.default_generator)
    if generator is None:  # so that the device does not draw what the CPU would
        stream.run(name, functools.partial(torch.rand, 1, device=HOST), (), launches=0)


@functools.cache
def _places_that_refuse_numbers(op: OpOverload) -> list[int]:
    """C++ may pass a number for a tensor. Python may do so to a few operators alone."""
    if torch._C._should_allow_numbers_as_tensors(rules.name_of(op)):
        return []
    declared = enumerate(op._schema.arguments)
    return [n for n, x in declared if isinstance(x.type, torch.TensorType) and not x.kwarg_only]


def _with_numbers_as_tensors(op: OpOverload, args: tuple) -> tuple:
    converted = list(args)
    for place in _places_that_refuse_numbers(op):
        if isinstance(args[place], int | float):
            dtype = torch.result_type(next(memory.tensors_in(args)), args[place])
            converted[place] = torch.tensor(args[place], dtype=dtype, device=HOST)
    return tuple(converted)


def _run_on_host(op: OpOverload, args: tuple, kwargs: dict):
    operands: dict[int, Tensor] = {}  # by the id of their held values

    def to_host(tensor: Tensor) -> Tensor:
        if not is_on_device(tensor):
            return tensor.clone()  # a graph keeps the number that it had at the capture
        values = held(tensor)
        operands[id(values)] = tensor
        return values

    def to_device(values: Tensor) -> Tensor:
        operand = operands.get(id(values))
        if operand is None:
            return holding(values)
        if operand.shape != values.shape:  # the operator resized it
            memory.point_at(operand, values)
        return operand

    host_args, host_kwargs = memory.map_tensors(to_host, (args, kwargs))
    if "device" in host_kwargs:
        host_kwargs["device"] = HOST
    work = functools.partial(op, *host_args, **host_kwargs)
    results = stream.run(rules.name_of(op), work, (host_args, host_kwargs), rules.launches(op))
    return memory.map_tensors(to_device, results)


def _copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    if target.numel() == 0:
        return target
    if rules.copy_waits(target, source, non_blocking):
        stream.wait("copy from the host" if is_on_device(target) else "copy to the host")
    into, values = (held(x) if is_on_device(x) else x for x in (target, source))
    stream.run("copy_", functools.partial(into.copy_, values), (into, values))
    return target
