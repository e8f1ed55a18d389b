"""The public function `hawkes_likelihood`."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tppkernels.ops.hawkes_likelihood import cpu, reference
from tppkernels.ops.hawkes_likelihood.probe import probe
from tppkernels.ops.hawkes_likelihood.process import Likelihood, Process
from tppkernels.ops.hawkes_likelihood.steps import Steps, lay_out
from tppkernels.ops.runtime import autograd, backends, checks, modes

NAME = "hawkes_likelihood"
_CPU = torch.device("cpu")
LARGEST = 1e50  # of times and parameters, so that no product overflows


def _is_fused(backend: str | None, device: torch.device) -> bool:
    """A GPU has no kernel, and runs the reference unless the CPU is asked for."""
    if backend is None and device.type != "cpu":
        return False
    limit = "its inputs are batched or have tangents" if modes.is_transformed() else None
    return backends.choose(NAME, backend, _CPU, limit) == "cpu"


def likelihood(steps: Steps, process: Process) -> Likelihood:
    """For an optimiser, which lays its steps out once and keeps its parameters in range."""
    return (cpu if _is_fused(None, steps.gap.device) else reference).likelihood(steps, process)


class _Fused:
    """The kernel gives the gradient with the value, so the backward pass only scales it."""

    name = NAME
    gradient: Process

    def __init__(self, steps: Steps) -> None:
        self.steps = steps

    def forward(self, *inputs: Tensor) -> Tensor:
        terms, self.gradient = cpu.likelihood(self.steps, Process(*inputs))
        return terms.sum()

    def backward(self, grad: Tensor, output: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
        return [grad * x for x in self.gradient]

    def reference(self, *inputs: Tensor) -> Tensor:
        return reference.terms(self.steps, Process(*inputs)).sum()


def _process(base: Tensor, branching: Tensor, decay: Tensor, device: torch.device) -> Process:
    known = len(checks.tensor("base", base, "floating-point", device, K=None))
    checks.count("the number of types in base", known)
    checks.tensor("branching", branching, "floating-point", device, sources=known, K=known)
    checks.tensor("decay", decay, "floating-point", device, K=known)
    checks.within("base", base, 0, LARGEST, "must be from 0 to 1e50")
    checks.within("branching", branching, 0, LARGEST, "must be from 0 to 1e50")
    checks.within("decay", decay, 1 / LARGEST, LARGEST, "must be from 1e-50 to 1e50")
    no_ending = torch.zeros(0, dtype=torch.float64, device=device)
    return Process(base.double(), branching.double(), decay.double(), no_ending)


def _steps(
    times: Tensor,
    types: Tensor,
    lengths: Tensor,
    start: Tensor | float,
    end: Tensor | float | None,
    known: int,
) -> Steps:
    """An event of the unknown type opens each sequence at its start."""
    batch, length = times.shape
    checks.lengths_fit("lengths", lengths, length)
    times = checks.clean_times("times", times.detach(), lengths)
    checks.within("times", times, -LARGEST, LARGEST, "must be within 1e50 of 0")
    is_real = checks.present(lengths, length)
    types = types.long() * is_real
    checks.types_fit("types", types, known)

    starts = checks.per_row("start", start, batch, times.device)
    checks.within("start", starts, -LARGEST, LARGEST, "must be within 1e50 of 0")
    is_late = (is_real & (times < starts[:, None])).any(1)
    checks.refuse("start", starts, is_late, "must not be after the first event")
    times = torch.cat([starts[:, None], times], 1)
    last = times.gather(1, lengths[:, None])[:, 0]
    ends = last if end is None else checks.per_row("end", end, batch, times.device)
    checks.within("end", ends, -LARGEST, LARGEST, "must be within 1e50 of 0")
    checks.refuse("end", ends, ends < last, "must not be before the start or the last event")

    kept = checks.present(lengths + 1, length + 1)
    types = pad(types, (1, 0), value=known)[kept]
    return lay_out(times[kept], types, types != known, lengths + 1, ends, known)


def hawkes_likelihood(
    times: Tensor,
    types: Tensor,
    base: Tensor,
    branching: Tensor,
    decay: Tensor,
    *,
    lengths: Tensor | None = None,
    start: Tensor | float = 0.0,
    end: Tensor | float | None = None,
    backend: str | None = None,
) -> Tensor:
    """The log-likelihood of a Hawkes process with exponential kernels, in time linear in the events.

        rate_k(t) = base[k] + sum over t_j < t of branching[c_j, k] decay[k] exp(-decay[k] (t - t_j))

    Only strictly earlier events excite. It is computed in float64.

    Args:
        times, types: [B, L]. Times do not decrease, and get no gradient. Types are from 0 to K - 1.
        base: [K], in events per unit of time. Not negative.
        branching: [K, K]: how many events of the column's type one of the row's type sets off
            directly. Not negative; the gradient at 0 is exact.
        decay: [K], per unit of time. Above 0.
        lengths: [B], for a right-padded batch.
        start, end: a number or [B]: each sequence is watched between them, and has no events
            before. By default the end is its last event.
        backend: None for the kernel on a CPU and the reference on a GPU; or "reference"; or "cpu",
            which copies from a GPU.

    Returns:
        The sum over the batch, a float64 scalar. It is -inf if an event comes at a rate of 0.

    Raises:
        TypeError, ValueError: An argument has the wrong type, shape or range.

    Example:
        loss = -tk.hawkes_likelihood(times, types, base, branching, decay, end=100.0)
    """
    batch, length = checks.tensor("times", times, "real", None, B=None, L=None).shape
    device = times.device
    checks.tensor("types", types, "integer", device, B=batch, L=length)
    if lengths is None:
        lengths = torch.full((batch,), length, device=device)
    checks.tensor("lengths", lengths, "integer", device, B=batch)
    process = _process(base, branching, decay, device)
    steps = _steps(times, types, lengths.long(), start, end, len(base))
    if not _is_fused(backend, device):
        return reference.terms(steps, process).sum()
    return autograd.run(_Fused(steps.to(_CPU)), *(x.cpu() for x in process)).to(device)


backends.register(NAME, ("cpu",), probe(hawkes_likelihood))
