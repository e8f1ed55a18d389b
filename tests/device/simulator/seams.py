"""Every place where the simulator reaches into tppkernels. The CPU kernels give the results."""

import functools
from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from tests.device import counters
from tests.device.simulator import graphs, side_stream, stream
from tests.device.simulator.memory import DEVICE, HOST, held, is_on_device, map_tensors, tensors_in
from tppkernels.ops.attention import cpu, fused
from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.decoding import reference as decoding_reference
from tppkernels.ops.decoding.state import NewEvents
from tppkernels.ops.decoding.triton import Stepper
from tppkernels.ops.gsm_attention import reference as gsm_reference
from tppkernels.ops.gsm_attention import spectrum_triton
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.lag_table import reference as table_reference
from tppkernels.ops.lag_table import triton as table_triton
from tppkernels.ops.lag_table.fit import PieceErrors
from tppkernels.ops.lag_table.knots import Knots, nodes
from tppkernels.ops.lag_table.mlp import Mlp
from tppkernels.ops.runtime import backends, deferred, native, precision
from tppkernels.ops.timeline import layout, layout_triton
from tppkernels.ops.timeline.layout import Events, Layout, Mask
from tppkernels.ops.triton_loops import programs

_real_obstacle = backends.obstacle
_real_attention_launch = fused._Kernel._launch
_real_decoding_step = Stepper.__call__
_real_native_run = native.Launch.run


def _obstacle(backend: str, device: torch.device) -> str | None:
    if device.type == DEVICE.type and backend in ("triton", "cuda"):
        return None
    return _real_obstacle(backend, device)


def _is_capturing(device: torch.device) -> bool:
    return device.type == DEVICE.type and graphs.is_capturing()


def _count_programs(kernel, count, device: torch.device, **arguments: object) -> None:
    for name, value in arguments.items():
        if not all(map(is_on_device, tensors_in(value))):
            raise ValueError(
                f"Pointer argument {name} cannot be accessed from Triton (cpu tensor?)"
            )
    counters.count_launches("triton")


def _launch_attention(kernel: fused._Kernel, work: Launch) -> None:
    """Triton's launcher runs for the sake of its own operators. Its results are overwritten."""
    _real_attention_launch(kernel, work)
    if is_on_device(work.out):
        values = map_tensors(held, work)
        attend = functools.partial(_attend_on_host, kernel.name, values)
        stream.run(kernel.name, attend, values, launches=0)


def _attend_on_host(op: str, work: Launch) -> None:
    widened = map_tensors(_at_least_float32, work)
    cpu.launch(op, widened)
    if work.grad_out is None:
        work.out.copy_(widened.out)
    for grad, found in zip(work.grads, widened.grads, strict=True):
        grad.copy_(found)


def _at_least_float32(values: Tensor) -> Tensor:
    return values.float() if values.dtype in (torch.float16, torch.bfloat16) else values


def _decode(stepper: Stepper, step: NewEvents) -> Tensor:
    """As for an attention. The CPU kernel keeps its state in another order, so the reference runs."""
    out = _real_decoding_step(stepper, step)
    rule = stepper.state.rule
    # The rule's own tensors, such as its table, are made the host's when it hands them over.
    on_host = rule._replace(operands=lambda *marks: map_tensors(_on_host, rule.operands(*marks)))
    state = map_tensors(held, stepper.state)._replace(rule=on_host)
    values = map_tensors(held, step)
    result = held(out)

    def work() -> None:
        result.copy_(decoding_reference.step(state, values))

    stream.run("decoding", work, (state, values, result), launches=0)
    return out


def _on_host(values: Tensor) -> Tensor:
    return held(values) if is_on_device(values) else values


def _give_values(module: ModuleType, name: str, on_host: Callable[..., None]) -> None:
    """The launcher `name` runs, and is counted. `on_host` then writes the results for it."""
    launcher = getattr(module, name)

    def launch(*arguments: object) -> None:
        launcher(*arguments)
        values = map_tensors(held, arguments)
        stream.run(name, functools.partial(on_host, *values), values, launches=0)

    setattr(module, name, launch)


def _lay_out_on_host(events: Events, mask: Mask, into: Layout) -> None:
    for result, found in zip(into, layout.lay_out(events, mask), strict=True):
        result.copy_(found)


def _fit_on_host(
    mlps: list[Mlp], knots: Knots, table: Tensor, worst: table_triton.WorstSoFar
) -> None:
    coefficients, errors = table_reference.fit_mlps(mlps, nodes(knots, HOST))
    table.copy_(coefficients)
    error, piece = PieceErrors(errors).read()
    bits = torch.tensor([error], dtype=torch.float32, device=HOST).abs().view(torch.int32).long()
    worst.ranked.clamp_(min=bits << 32 | table_triton.LAST_PIECE - piece)


@torch.inference_mode(False)
@torch.enable_grad()
def _differentiate_fit_on_host(
    mlps: list[Mlp], knots: Knots, grad: Tensor, grads: list[Mlp]
) -> None:
    leaves = map_tensors(lambda x: x.clone().requires_grad_(), mlps)
    coefficients, _ = table_reference.fit_mlps(leaves, nodes(knots, HOST))
    found = torch.autograd.grad(coefficients, list(tensors_in(leaves)), grad)
    for result, values in zip(tensors_in(grads), found, strict=True):
        result.copy_(values)


def _features_on_host(spectrum: Spectrum, events: Events, into: Tensor, alarm: Tensor) -> None:
    padded = gsm_reference.with_zero_padding(spectrum, events.lengths)
    into.copy_(gsm_reference.features(padded, events.times))
    alarm.masked_fill_(~gsm_reference.is_valid(padded), 1)


@torch.inference_mode(False)
@torch.enable_grad()
def _differentiate_features_on_host(
    spectrum: Spectrum, events: Events, grad: Tensor, into: Spectrum
) -> None:
    leaves = map_tensors(lambda x: x.clone().requires_grad_(), spectrum)
    padded = gsm_reference.with_zero_padding(leaves, events.lengths)
    found = torch.autograd.grad(gsm_reference.features(padded, events.times), leaves, grad)
    for result, values in zip(into, found, strict=True):
        result.copy_(values)


def _run_native(launch: native.Launch, kernel: str) -> None:
    """The CPU and CUDA modules take the same arguments, and the addresses are the host's."""
    if launch.device.type != DEVICE.type:
        _real_native_run(launch, kernel)
        return
    work = functools.partial(getattr(native.cpu(), kernel), native.machine(), **launch.arguments)
    stream.run(kernel, work, [held(x) for x in launch.tensors])


def install() -> None:
    backends.obstacle = _obstacle
    deferred.is_capturing = _is_capturing
    deferred.record_event = lambda device: side_stream.current()
    deferred.wait_for_event = lambda event, device: event.finish()
    precision.is_wrong_in_interpreter = lambda dtype: False  # nothing is interpreted here
    programs.run = _count_programs
    fused._Kernel._launch = _launch_attention
    Stepper.__call__ = _decode
    native.Launch.run = _run_native
    _give_values(layout_triton, "write_layout", _lay_out_on_host)
    _give_values(table_triton, "write_fit", _fit_on_host)
    _give_values(table_triton, "write_gradients", _differentiate_fit_on_host)
    _give_values(spectrum_triton, "write_features", _features_on_host)
    _give_values(spectrum_triton, "write_gradients", _differentiate_features_on_host)
