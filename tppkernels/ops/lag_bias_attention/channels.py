"""Gives q and k the channels of cycles.py, by csrc/cycles where that can run."""

import torch
from torch import Tensor

from tppkernels.ops.attention.front_end import Call
from tppkernels.ops.attention.fused import kernel_dtype
from tppkernels.ops.lag_bias_attention.cycles import Cycles
from tppkernels.ops.runtime import autograd, native

LEAST_SCALE = 1e-3  # of q . k, that the amplitudes are divided by


def with_cycles(call: Call, cycles: Cycles) -> Call:
    """The call whose scores have gained the bias of `cycles`."""
    inputs = call.inputs
    dtype = kernel_dtype(inputs.q.dtype, call.backend)
    q = native.dense_rows(inputs.q, dtype)
    k = native.dense_rows(inputs.k, dtype)
    scale = inputs.scale
    if abs(scale) < LEAST_SCALE:
        q, scale = q * scale, 1.0
    for_queries = Cycles(cycles.periods, cycles.amplitudes.float() / scale)
    has_kernel = call.backend == "cpu" and call.is_eager and q.numel() > 0 and k.numel() > 0
    append = _append_on_cpu if has_kernel else Cycles.appended_to
    q = append(for_queries, q, inputs.query_times)
    k = append(cycles.for_keys(), k, inputs.key_times)
    return call._replace(inputs=inputs._replace(q=q, k=k, scale=scale))


def _append_on_cpu(cycles: Cycles, heads: Tensor, times: Tensor) -> Tensor:
    return autograd.run(_Kernel(cycles.periods, times), heads, cycles.amplitudes.contiguous())


class _Kernel(autograd.WithoutOutput):
    """`Cycles.appended_to`."""

    name = "lag_bias_attention"

    def __init__(self, periods: tuple[float, ...], times: Tensor) -> None:
        self.periods = periods
        self.times = times

    def forward(self, *inputs: Tensor) -> Tensor:
        heads, amplitudes = inputs
        batch, count, length, dim = heads.shape
        width = dim + Cycles(self.periods, amplitudes).count_channels()
        widened = heads.new_empty(batch, length, count, width).transpose(1, 2)
        self._launch(heads, amplitudes, widened, None)
        return widened

    def backward(self, grad: Tensor, output: Tensor, *inputs: Tensor) -> list[Tensor]:
        heads, amplitudes = inputs
        grad_amplitudes = torch.zeros_like(amplitudes)
        if amplitudes.requires_grad:
            self._launch(heads, amplitudes, native.dense_rows(grad), grad_amplitudes)
        return [grad[..., : heads.shape[3]], grad_amplitudes]

    def reference(self, *inputs: Tensor) -> Tensor:
        heads, amplitudes = inputs
        return Cycles(self.periods, amplitudes).appended_to(heads, self.times)

    def _launch(
        self, heads: Tensor, amplitudes: Tensor, widened: Tensor, grad_amplitudes: Tensor | None
    ) -> None:
        native.cpu().cycles(
            native.machine(), self.periods, self.times, heads, amplitudes, widened, grad_amplitudes
        )
