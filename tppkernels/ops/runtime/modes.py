"""Tells how PyTorch is running a call: eagerly, traced, or under one of its transforms.

running under                     is_transformed   is_traced   is_watched   values_are_known
nothing                           no               no          no           yes
a dispatch mode                   no               no          yes          yes
forward-mode AD                   yes              no          yes          yes
torch.func                        yes              no          yes          no
compile, export, jit.trace        no               yes         yes          no
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from tppkernels.ops.runtime import deferred, precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_META = torch.device("meta")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
_TRACING_MODES = (torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY)


class _Thread(threading.local):
    is_isolated = False


_this_thread = _Thread()


def mark_thread_isolated() -> None:
    """Has this thread ignore compilers and forward-mode AD, which torch flags for all threads."""
    _this_thread.is_isolated = True


def constant(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`torch.compiler.assume_constant_result`, without its two-second import of the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant
def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode AD is at work. Neither sees through a kernel."""
    if torch._C._are_functorch_transforms_active():
        return True
    return forward_ad._current_level >= 0 and not _this_thread.is_isolated


@constant
def _is_isolated() -> bool:
    return _this_thread.is_isolated


@constant
def is_exporting() -> bool:
    """Asked outside the compiler, since that of torch 2.10 answers True under `torch.compile` too."""
    return torch.compiler.is_exporting()


@constant
def is_exporting_to_onnx() -> bool:
    """ONNX has none of our registered ops, so all must then be plain operators."""
    onnx = sys.modules.get("torch.onnx")  # importing it is slow
    return onnx is not None and onnx.is_in_onnx_export()


def may_break_graph() -> bool:
    """Whether `torch.compile` is at work, and may leave a step to Python."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting() and _allows_graph_breaks()


@constant
def _allows_graph_breaks() -> bool:
    tracer = torch._dynamo.symbolic_convert.InstructionTranslator.current_tx()
    return not (tracer.one_graph or torch._dynamo.utils._get_error_on_graph_break())


def is_watched() -> bool:
    """Whether a compiler, a tracer, a transform or a dispatch mode follows each operation."""
    return (
        (torch.compiler.is_compiling() and not _is_isolated())
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._is_tracing()
        or is_transformed()
    )


def is_eager(x: Tensor) -> bool:
    """Whether `x` is a plain tensor that nothing watches, so that an op may skip the dispatcher."""
    return not is_watched() and type(x) in _PLAIN_TYPES and not x.is_meta


def is_traced() -> bool:
    """Whether the call is being recorded as a graph, to be run on other values."""
    if (torch.compiler.is_compiling() and not _is_isolated()) or torch._C._is_tracing():
        return True
    if torch._C._len_torch_dispatch_stack() == 0:
        return False
    return any(torch._C._get_dispatch_mode(mode) is not None for mode in _TRACING_MODES)


def values_are_known(device: torch.device) -> bool:
    """Whether Python may branch on a tensor's values."""
    is_hidden = is_traced() or torch._C._are_functorch_transforms_active()
    return not is_hidden and device != _META


def is_recomputing() -> bool:
    """Whether a backward pass is running. Activation checkpointing repeats calls there."""
    return not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1


def is_autocasting(device: torch.device) -> bool:
    kind = device.type
    return kind != "meta" and torch.is_autocast_enabled(kind)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Turns off autocast, and the rounding of float32 matrix products to TF32 or bfloat16.

    A traced graph records only that autocast is off. For its products, see lag_table/widening.py.
    """
    if device.type == "meta":
        return contextlib.nullcontext()
    if not torch.compiler.is_dynamo_compiling() and precision.may_round_products(device):
        return _without_autocast_or_rounding(device)
    if is_watched() or is_autocasting(device):  # a traced graph may be run under autocast
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def _without_autocast_or_rounding(device: torch.device) -> Iterator[None]:
    with torch.autocast(device.type, enabled=False), precision.exact_products():
        yield


def cached_when_eager(make: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    """Caches a constant tensor. A tracer gets a new one, and its fake tensors are never cached.

    Nor is one that is made while a CUDA graph is captured, as it holds nothing until a replay.
    One that a graph reads stays alive, even once the cache has dropped it.
    """

    @functools.lru_cache(maxsize=256)
    def slot_for(*arguments: object, **keywords: object) -> list[deferred.Queued]:
        return []

    def get(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Tensor:
        if is_watched():
            return make(*arguments, **keywords)
        slot = slot_for(*arguments, **keywords)  # type: ignore[arg-type]
        if slot:
            tensor = slot[0].get()
            if not tensor.is_cpu:
                deferred.keep_for_graphs(tensor, tensor.device)
            return tensor
        with torch.inference_mode(False):
            tensor = make(*arguments, **keywords)
        if not deferred.is_capturing(tensor.device):
            slot.append(deferred.Queued(tensor))
        return tensor

    return get
