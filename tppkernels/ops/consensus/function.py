"""The public function `consensus`."""

import math

import torch
from torch import Tensor

from tppkernels.ops.consensus import launch, reference
from tppkernels.ops.consensus.batches import Samples
from tppkernels.ops.consensus.probe import probe
from tppkernels.ops.runtime import backends, checks, environment

OP = "consensus"
MAX_EVENTS = 10_000


def _checked_samples(
    times: Tensor, types: Tensor, lengths: Tensor | None, weights: Tensor | None
) -> Samples:
    """The shapes of `times` and `types` are already checked."""
    batch, count, events = times.shape
    device = times.device
    if lengths is None:
        lengths = torch.full((batch, count), events, device=device)
    if weights is None:
        weights = torch.ones(batch, count, device=device)
    lengths = checks.tensor("lengths", lengths, "integer", device, B=batch, S=count).long()
    weights = checks.tensor("weights", weights, "real", device, B=batch, S=count).double()
    checks.lengths_fit("lengths", lengths, events)
    checks.within("weights", weights, 0, 1e300, "must be finite and at least 0")
    total = weights.sum(1)
    checks.refuse("the sum of weights", total, total == 0, "must be above 0")
    times = checks.clean_times("times", times, lengths)
    checks.within("times", times, -1e100, 1e100, "must be within 1e100 of 0")
    types = types.long() * checks.present(lengths, events)
    checks.within("types", types, 0, math.inf, "must be at least 0")
    return Samples(times, types, lengths, weights / total[:, None])


def _choose_backend(backend: str | None, samples: Samples, num_events: int | None) -> str:
    """What the CUDA kernel does not take is copied to the CPU, whose kernel is fast too."""
    device = samples.times.device
    if backend == "cuda":
        return backends.choose(OP, backend, device, launch.cuda_limit(samples, num_events))
    variable = environment.get("TPPKERNELS_BACKEND")
    host = torch.device("cpu")
    wants_cuda = variable == "cuda" or (device != host and variable in (None, "triton"))
    if backend is None and wants_cuda:
        fits_cuda = launch.cuda_limit(samples, num_events) is None
        if fits_cuda and backends.may_use(OP, "cuda", device, instead="the CPU"):
            return "cuda"
        if backends.obstacle("cpu", host) is None:
            return "cpu"
    return backends.choose(OP, backend, host)


@torch.no_grad()
def consensus(
    times: Tensor,
    types: Tensor,
    *,
    lengths: Tensor | None = None,
    weights: Tensor | None = None,
    cost: float = 1.5,
    num_events: int | None = None,
    backend: str | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Looks for the sequence with the least weighted mean `otd` to S samples, by local search.

    Use it to turn many drawn futures into one forecast. Each of the B rows is solved on its own.

    Args:
        times: `[B, S, N]`, not decreasing along N, which is at most 10,000.
        types: `[B, S, N]` integers, at least 0.
        lengths: `[B, S]`, for right-padded samples.
        weights: `[B, S]`, not negative. They need not add up to 1. By default they are equal.
        cost: of inserting or deleting an event, in units of time.
        num_events: fixes the result's length. A row whose samples are all empty stays empty.
        backend: None for the fastest, or "reference", "cpu" or "cuda". The last takes up to 64
            events in a sequence, and 8,192 in a group. The others work on a copy on the CPU.

    Returns:
        Times `[B, N']`, types `[B, N']` and lengths `[B]`. Events are in order of time and then of
            type, with 0 in the padding. Every time is one that a sample has.

    Raises:
        TypeError: if an argument has the wrong type or dtype.
        ValueError: if a shape or a value is wrong.
        RuntimeError: if a named `backend` cannot run the call.

    Examples:
        The event that all samples have goes to their median. The one that only the last sample
        has is left out.

        >>> times = torch.tensor([[[1.0, 0.0], [2.0, 0.0], [2.5, 9.0]]])
        >>> types = torch.tensor([[[3, 0], [3, 0], [3, 1]]])
        >>> tk.consensus(times, types, lengths=torch.tensor([[1, 1, 2]]))
        (tensor([[2.]]), tensor([[3]]), tensor([1]))
    """
    checks.tensor("times", times, "real", None, B=None, S=None, N=None)
    batch, count, events = times.shape
    device = times.device
    checks.tensor("types", types, "integer", device, B=batch, S=count, N=events)
    checks.count("the number of samples in times", count)
    checks.count("the number of events in times", events, 0, MAX_EVENTS)
    checks.number("cost", cost, 1e-100, 1e100)
    if num_events is not None:
        checks.count("num_events", num_events, 0, MAX_EVENTS)
    samples = _checked_samples(times, types, lengths, weights)

    # An event lowers the mean distance only if half the weight matches it, so there are at most 2 N.
    max_events = 2 * events if num_events is None else num_events
    backend = _choose_backend(backend, samples, num_events)
    if backend != "cuda":
        samples = samples.on_cpu()
    if backend == "reference":
        best = reference.consensus(samples, cost, num_events, max_events)
    else:
        best = launch.consensus(backend, samples, cost, num_events, max_events)
    width = max(best.lengths.tolist(), default=0) if num_events is None else num_events
    return (
        best.times[:, :width].to(device, times.dtype),
        best.types[:, :width].to(device),
        best.lengths.to(device),
    )


backends.register(OP, ("cpu", "cuda"), probe(consensus))
