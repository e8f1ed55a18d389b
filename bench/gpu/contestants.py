"""Causal attentions to time: ours, and their rivals, on the same events."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, flex_attention, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention

import tppkernels as tk
from bench.gpu.run import Skipped
from tppkernels.diagnostics.self_check import dtype_name

TYPES = 10
COMPONENTS = 4  # of GSM's spectrum
BUCKETS = 128  # of FlexAttention's table


class Shape(NamedTuple):
    batch: int
    length: int
    heads: int = 4
    dim: int = 64
    dtype: torch.dtype = torch.bfloat16

    def __str__(self) -> str:
        sizes = f"B={self.batch} H={self.heads} L={self.length} D={self.dim}"
        return f"{sizes} {dtype_name(self.dtype)}"


LONG = Shape(batch=32, length=1024)  # large enough to fill a GPU
TAXI = Shape(batch=32, length=38, heads=2, dim=16, dtype=torch.float32)  # of the default model


class Attention(NamedTuple):
    attend: Callable[[Tensor, Tensor, Tensor], Tensor]
    learned: list[Tensor]  # beside q, k and v


class Events(NamedTuple):
    times: Tensor  # of a Poisson process with a mean gap of 1
    types: Tensor
    heads: int

    @property
    def device(self) -> torch.device:
        return self.times.device


def _over_lag_kernel(op: Callable[..., Tensor], events: Events, backend: str) -> Attention:
    phi = tk.LagKernel(TYPES, events.heads).to(events.device)
    timeline = tk.Timeline(events.times, events.types)
    return Attention(
        lambda q, k, v: op(q, k, v, timeline, None, phi, backend=backend), list(phi.parameters())
    )


def _gsm(events: Events, backend: str) -> Attention:
    timeline = tk.Timeline(events.times)
    spectrum = 0.1 + torch.rand(3, *events.times.shape, COMPONENTS)
    learned = [part.to(events.device).requires_grad_() for part in spectrum]

    def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return tk.gsm_attention(q, k, v, timeline, *learned, causal=True, backend=backend)

    return Attention(attend, learned)


_OURS: dict[str, Callable[[Events, str], Attention]] = {
    "hawkes": functools.partial(_over_lag_kernel, tk.hawkes_attention),
    "lag bias": functools.partial(_over_lag_kernel, tk.lag_bias_attention),
    "gsm": _gsm,
}


def _compiled(function: Callable[..., Tensor], device: torch.device) -> Callable[..., Tensor]:
    """A rehearsal traces it, and leaves out Inductor."""
    torch.compiler.reset()  # or its limit on recompiling would be reached
    backend = "inductor" if device.type == "cuda" else "eager"
    return torch.compile(function, dynamic=False, backend=backend)


def _compiled_reference(name: str, events: Events) -> Attention:
    attend, learned = _OURS[name](events, "reference")
    return Attention(_compiled(attend, events.device), learned)


def _sdpa(kernel: SDPBackend, events: Events) -> Attention:
    def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        try:
            with sdpa_kernel(kernel):
                return scaled_dot_product_attention(q, k, v, is_causal=True)
        except RuntimeError as error:
            if "No available kernel" in str(error) or "No viable backend" in str(error):
                raise Skipped(f"torch has no {kernel.name} for these inputs here") from None
            raise

    return Attention(attend, [])


def flex(events: Events) -> Attention:
    """FlexAttention with a bias that is learned for each head, type and bucket of log lag."""
    times = events.times.float()
    table = torch.zeros(events.heads, TYPES, BUCKETS, device=events.device, requires_grad=True)
    length = times.shape[1]

    def is_causal(b: Tensor, h: Tensor, i: Tensor, j: Tensor) -> Tensor:
        return i >= j

    def add_bias(score: Tensor, b: Tensor, h: Tensor, i: Tensor, j: Tensor) -> Tensor:
        lag = (times[b, i] - times[b, j]).abs()
        bucket = (8 * lag.log1p()).int().clamp(max=BUCKETS - 1)
        return score + table[h, events.types[b, j], bucket]

    mask = flex_attention.create_block_mask(is_causal, None, None, length, length, events.device)
    attend = _compiled(flex_attention.flex_attention, events.device)
    return Attention(lambda q, k, v: attend(q, k, v, add_bias, mask), [table])


SDPAS = {
    "sdpa flash": functools.partial(_sdpa, SDPBackend.FLASH_ATTENTION),
    "sdpa cudnn": functools.partial(_sdpa, SDPBackend.CUDNN_ATTENTION),
    "sdpa efficient": functools.partial(_sdpa, SDPBackend.EFFICIENT_ATTENTION),
}
OURS = {name: functools.partial(make, backend="triton") for name, make in _OURS.items()}
OURS_ON_CPU = {
    f"{name} on the CPU": functools.partial(make, backend="cpu") for name, make in _OURS.items()
}
REFERENCES = {
    f"compiled reference of {name}": functools.partial(_compiled_reference, name) for name in _OURS
}
COMPILED = {"flex": flex, **REFERENCES}
ALL = SDPAS | OURS | OURS_ON_CPU | COMPILED


class Contestant:
    """One attention with its inputs. Ours build their table, and its gradient, in every call."""

    def __init__(self, name: str, shape: Shape, device: torch.device) -> None:
        torch.manual_seed(0)
        gaps = torch.empty(shape.batch, shape.length, dtype=torch.float64).exponential_()
        types = torch.randint(TYPES, gaps.shape)
        events = Events(gaps.cumsum(1).to(device), types.to(device), shape.heads)
        self.attention = ALL[name](events)
        size = (shape.batch, shape.heads, shape.length, shape.dim)
        # Drawn on the CPU, so that every device has the same.
        *self.qkv, self.grad_out = (torch.randn(size).to(device, shape.dtype) for _ in range(4))

    @torch.no_grad()
    def forward(self) -> Tensor:
        return self.attention.attend(*self.qkv)

    def both_passes(self) -> tuple[Tensor, ...]:
        qkv = [x.detach().requires_grad_() for x in self.qkv]
        out = self.attention.attend(*qkv)
        return torch.autograd.grad(out, [*qkv, *self.attention.learned], self.grad_out)

    def results(self) -> dict[str, Tensor]:
        """The learned gradients are joined, since one may cancel to less than its rounding."""
        grad_q, grad_k, grad_v, *others = self.both_passes()
        return {
            "out": self.forward(),
            "grad_q": grad_q,
            "grad_k": grad_k,
            "grad_v": grad_v,
            "learned": torch.cat([grad.flatten() for grad in others]),
        }
