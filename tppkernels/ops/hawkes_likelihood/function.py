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


def _uses_kernel(backend: str | None, device: torch.device) -> bool:
    """A GPU has no kernel, and runs the reference unless the CPU is asked for."""
    if backend is None and device.type != "cpu":
        return False
    limit = "its inputs are batched or have tangents" if modes.is_transformed() else None
    return backends.choose(NAME, backend, _CPU, limit) == "cpu"


def likelihood(steps: Steps, process: Process) -> Likelihood:
    """For an optimiser, which lays its steps out once and keeps its parameters in range."""
    if _uses_kernel(None, steps.gap.device):
        return cpu.likelihood(steps, process)
    return reference.likelihood(steps, process)


class _Kernel:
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


def _checked_process(
    base: Tensor, branching: Tensor, decay: Tensor, device: torch.device
) -> Process:
    num_types = len(checks.tensor("base", base, "floating-point", device, K=None))
    checks.count("the number of types in base", num_types)
    checks.tensor("branching", branching, "floating-point", device, sources=num_types, K=num_types)
    checks.tensor("decay", decay, "floating-point", device, K=num_types)
    checks.within("base", base, 0, LARGEST, "must be from 0 to 1e50")
    checks.within("branching", branching, 0, LARGEST, "must be from 0 to 1e50")
    checks.within("decay", decay, 1 / LARGEST, LARGEST, "must be from 1e-50 to 1e50")
    no_ending = torch.zeros(0, dtype=torch.float64, device=device)
    return Process(base.double(), branching.double(), decay.double(), no_ending)


def _checked_steps(
    times: Tensor,
    types: Tensor,
    lengths: Tensor,
    start: Tensor | float,
    end: Tensor | float | None,
    num_types: int,
) -> Steps:
    """An event of the unknown type, K, opens each sequence at its start."""
    batch, length = times.shape
    checks.lengths_fit("lengths", lengths, length)
    times = checks.clean_times("times", times.detach(), lengths)
    checks.within("times", times, -LARGEST, LARGEST, "must be within 1e50 of 0")
    is_real = checks.present(lengths, length)
    types = types.long() * is_real
    checks.types_fit("types", types, num_types)

    starts = checks.per_row("start", start, batch, times.device)
    checks.within("start", starts, -LARGEST, LARGEST, "must be within 1e50 of 0")
    is_late = (is_real & (times < starts[:, None])).any(1)
    checks.refuse("start", starts, is_late, "must not be after the first event")
    times = torch.cat([starts[:, None], times], 1)
    last = times.gather(1, lengths[:, None])[:, 0]
    ends = last if end is None else checks.per_row("end", end, batch, times.device)
    checks.within("end", ends, -LARGEST, LARGEST, "must be within 1e50 of 0")
    checks.refuse("end", ends, ends < last, "must not be before the start or the last event")

    lengths = lengths + 1
    is_real = checks.present(lengths, length + 1)
    types = pad(types, (1, 0), value=num_types)[is_real]
    is_scored = types != num_types
    return lay_out(times[is_real], types, is_scored, lengths, ends, num_types)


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

    With `c_j` the type of event j:

        rate_k(t) = base[k] + sum over t_j < t of branching[c_j, k] decay[k] exp(-decay[k] (t - t_j))
        result    = sum_i log rate_{c_i}(t_i) - sum_k integral of rate_k from start to end

    Only strictly earlier events excite. It is computed in float64, and has gradients for `base`,
    `branching` and `decay`.

    Args:
        times: `[B, L]`, not decreasing. They get no gradient.
        types: `[B, L]` integers from 0 to K - 1.
        base: `[K]`, in events per unit of time. Not negative.
        branching: `[K, K]`: how many events of the column's type one of the row's type sets off
            directly. Not negative; the gradient at 0 is exact.
        decay: `[K]`, per unit of time. Above 0.
        lengths: `[B]`, for a right-padded batch.
        start: a number or `[B]`: when each sequence's observation starts. It has no events before.
        end: a number or `[B]`: when its observation ends. By default, at its last event.
        backend: None for the kernel on a CPU and the reference on a GPU; or "reference"; or "cpu",
            which copies from a GPU.

    Returns:
        The sum over the batch, a float64 scalar. It is `-inf` if an event comes at a rate of 0.

    Raises:
        TypeError: if an argument has the wrong type or dtype.
        ValueError: if a shape or a value is wrong, or an event lies outside `start` and `end`.
        RuntimeError: if a named `backend` cannot run the call.

    Examples:
        Without branching it is a Poisson process. Two events in 4 units of time, at a rate of 1,
        give `2 log(1) - 4`, and a gradient of `2 / 1 - 4` for that rate:

        >>> times, types = torch.tensor([[1.0, 3.0]]), torch.tensor([[0, 0]])
        >>> base = torch.ones(1, requires_grad=True)
        >>> branching, decay = torch.zeros(1, 1), torch.ones(1)
        >>> total = tk.hawkes_likelihood(times, types, base, branching, decay, end=4.0)
        >>> total.backward()
        >>> round(total.item(), 6), round(base.grad.item(), 6)
        (-4.0, -2.0)
    """
    batch, length = checks.tensor("times", times, "real", None, B=None, L=None).shape
    device = times.device
    checks.tensor("types", types, "integer", device, B=batch, L=length)
    if lengths is None:
        lengths = torch.full((batch,), length, device=device)
    checks.tensor("lengths", lengths, "integer", device, B=batch)
    process = _checked_process(base, branching, decay, device)
    steps = _checked_steps(times, types, lengths.long(), start, end, num_types=len(base))
    if not _uses_kernel(backend, device):
        return reference.terms(steps, process).sum()
    parameters = [x.cpu() for x in process]
    return autograd.run(_Kernel(steps.to(_CPU)), *parameters).to(device)


backends.register(NAME, ("cpu",), probe(hawkes_likelihood))
