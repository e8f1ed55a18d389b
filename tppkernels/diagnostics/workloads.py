"""The calls that `bench` checks and times: one for each op, on inputs that are the same each time."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.ops.consensus.function import consensus
from tppkernels.ops.decoding import rules
from tppkernels.ops.decoding.decoder import Decoder
from tppkernels.ops.decoding.state import MarkedKeys
from tppkernels.ops.gsm_attention.function import gsm_attention
from tppkernels.ops.hawkes_attention.function import hawkes_attention
from tppkernels.ops.hawkes_likelihood.function import hawkes_likelihood
from tppkernels.ops.hawkes_likelihood.probe import with_gradients
from tppkernels.ops.lag_bias_attention.function import lag_bias_attention
from tppkernels.ops.otd.function import otd
from tppkernels.ops.runtime.probes import Case, Draws
from tppkernels.ops.thinning.families import SoftplusLinear
from tppkernels.ops.thinning.function import thinning
from tppkernels.ops.timeline.timeline import Timeline

HEADS = 4
DIM = 64
TYPES = 3  # as many as `Draws.types` has
COMPONENTS = 4  # of GSM's spectrum
DRAWS = 16  # from each intensity
EVENTS = 20  # in a sequence of `otd` or `consensus`
SAMPLES = 8  # in a group of `consensus`
FUTURES = 32  # of each history, in decoding
HISTORY = 256  # events before them
COSTS = (0.1, 1.0, 3.0)


class Sizes(NamedTuple):
    batch: int  # of the attentions
    length: int
    intensities: int
    pairs: int  # of `otd`
    groups: int  # of `consensus`


class Stage(NamedTuple):
    """One thing to time, and what it is timed beside."""

    name: str
    run: Case
    baseline: Callable[[], object]


class Workload(NamedTuple):
    size: str
    baseline: str  # "SDPA" or "reference"
    stages: list[Stage]  # the last gives every result that is checked


class _Attention(Protocol):
    def __call__(self, q: Tensor, k: Tensor, v: Tensor, *, backend: str) -> Tensor: ...


def _attention_workload(
    attention: _Attention, learned: list[Tensor], draws: Draws, sizes: Sizes, dtype: torch.dtype
) -> Workload:
    def heads() -> Tensor:
        return (2 * draws.uniform(sizes.batch, HEADS, sizes.length, DIM) - 1).to(dtype)

    qkv = [heads().requires_grad_() for _ in range(3)]
    grad_out = heads()

    @torch.no_grad()
    def forward(backend: str) -> list[Tensor]:
        return [attention(*qkv, backend=backend)]

    def both_passes(backend: str) -> list[Tensor]:
        out = attention(*qkv, backend=backend)
        grads = torch.autograd.grad(out, [*qkv, *learned], grad_out)
        # Joined, since one parameter's gradient may cancel to less than its rounding.
        learned_grads = torch.cat([grad.flatten() for grad in grads[3:]])
        return [out, *grads[:3], learned_grads]

    def sdpa() -> Tensor:
        q, k, v = qkv
        return scaled_dot_product_attention(q, k, v, is_causal=True)

    stages = [
        Stage("forward", forward, torch.no_grad()(sdpa)),
        Stage("forward+backward", both_passes, lambda: torch.autograd.grad(sdpa(), qkv, grad_out)),
    ]
    return Workload(f"B={sizes.batch} H={HEADS} L={sizes.length} D={DIM}", "SDPA", stages)


def _lag_kernel(device: torch.device) -> LagKernel:
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        return LagKernel(TYPES, HEADS).to(device, torch.float32)


def _over_lag_kernel(
    op: Callable[..., Tensor], draws: Draws, sizes: Sizes, dtype: torch.dtype
) -> Workload:
    shape = (sizes.batch, sizes.length)
    timeline = Timeline(draws.times(*shape), draws.types(*shape))
    phi = _lag_kernel(draws.device)

    def attention(q: Tensor, k: Tensor, v: Tensor, *, backend: str) -> Tensor:
        return op(q, k, v, timeline, None, phi, backend=backend)

    return _attention_workload(attention, list(phi.parameters()), draws, sizes, dtype)


def _gsm_attention(draws: Draws, sizes: Sizes, dtype: torch.dtype) -> Workload:
    timeline = Timeline(draws.times(sizes.batch, sizes.length))
    shape = (sizes.batch, sizes.length, COMPONENTS)
    spectrum = [(0.1 + draws.uniform(*shape)).requires_grad_() for _ in range(3)]

    def attention(q: Tensor, k: Tensor, v: Tensor, *, backend: str) -> Tensor:
        return gsm_attention(q, k, v, timeline, *spectrum, causal=True, backend=backend)

    return _attention_workload(attention, spectrum, draws, sizes, dtype)


def _beside_reference(size: str, run: Case) -> Workload:
    return Workload(size, "reference", [Stage("forward", run, lambda: run("reference"))])


@torch.no_grad()
def _decoding(draws: Draws, sizes: Sizes, dtype: torch.dtype) -> Workload:
    """The first step of a roll-out, under Hawkes attention."""

    def events(times: Tensor) -> MarkedKeys:
        k, v = (2 * draws.uniform(2, sizes.batch, HEADS, times.shape[1], DIM) - 1).to(dtype)
        return MarkedKeys(k, v, times.double(), draws.types(*times.shape))

    table = rules.table_ahead({"phi": _lag_kernel(draws.device)}, draws.device)
    history = events(draws.times(sizes.batch, HISTORY))
    new = events(HISTORY + draws.uniform(sizes.batch, FUTURES))
    lengths = torch.full((sizes.batch,), HISTORY, device=draws.device)
    first_step = lengths.new_zeros(())

    @functools.cache
    def decoder(backend: str) -> Decoder:
        rule = rules.hawkes_rule(table, HEADS)
        return Decoder(rule, history, lengths, FUTURES, 1, None, backend)

    size = f"B={sizes.batch} S={FUTURES} H={HEADS} L={HISTORY} D={DIM}"
    return _beside_reference(size, lambda backend: [decoder(backend).step(new.k, new, first_step)])


def _thinning(draws: Draws, sizes: Sizes, dtype: torch.dtype) -> Workload:
    base = -draws.uniform(sizes.intensities, TYPES)
    slope = draws.uniform(sizes.intensities, TYPES)
    intensity = SoftplusLinear(base, slope)

    def run(backend: str) -> list[Tensor]:
        generator = torch.Generator().manual_seed(0)
        return list(thinning(intensity, DRAWS, generator=generator, backend=backend))

    return _beside_reference(f"B={sizes.intensities} K={TYPES} S={DRAWS}", run)


def _otd(draws: Draws, sizes: Sizes, dtype: torch.dtype) -> Workload:
    shape = (sizes.pairs, EVENTS)
    a = (draws.times(*shape), draws.types(*shape))
    b = (draws.times(*shape), draws.types(*shape))
    return _beside_reference(
        f"B={sizes.pairs} N={EVENTS} C={len(COSTS)}",
        lambda backend: [otd(*a, *b, COSTS, backend=backend)],
    )


def _consensus(draws: Draws, sizes: Sizes, dtype: torch.dtype) -> Workload:
    times = draws.times(sizes.groups, SAMPLES, EVENTS)
    types = draws.types(sizes.groups, SAMPLES, EVENTS)
    return _beside_reference(
        f"B={sizes.groups} S={SAMPLES} N={EVENTS}",
        lambda backend: list(consensus(times, types, backend=backend)),
    )


def _hawkes_likelihood(draws: Draws, sizes: Sizes, dtype: torch.dtype) -> Workload:
    run = with_gradients(hawkes_likelihood, draws, sizes.batch, sizes.length)
    stage = Stage("forward+backward", run, lambda: run("reference"))
    return Workload(f"B={sizes.batch} L={sizes.length} K={TYPES}", "reference", [stage])


WORKLOADS: dict[str, Callable[[Draws, Sizes, torch.dtype], Workload]] = {
    "hawkes_attention": functools.partial(_over_lag_kernel, hawkes_attention),
    "gsm_attention": _gsm_attention,
    "lag_bias_attention": functools.partial(_over_lag_kernel, lag_bias_attention),
    "decoding": _decoding,
    "thinning": _thinning,
    "otd": _otd,
    "consensus": _consensus,
    "hawkes_likelihood": _hawkes_likelihood,
}
