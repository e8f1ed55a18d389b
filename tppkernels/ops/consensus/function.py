"""The public function `consensus`."""

import math

import torch
from torch import Tensor

from tppkernels.ops.consensus import cpu, reference
from tppkernels.ops.consensus.probe import probe
from tppkernels.ops.runtime import backends, checks

MAX_EVENTS = 10_000


def _on_reference(
    groups: tuple[Tensor, ...], cost: float, wanted: int | None, room: int
) -> tuple[Tensor, Tensor, Tensor]:
    batch = len(groups[0])
    out = torch.zeros(batch, room, dtype=torch.float64), torch.zeros(batch, room, dtype=torch.int64)
    lengths = torch.zeros(batch, dtype=torch.int64)
    for row in range(batch):
        times, types, counts, weights = (x[row].numpy() for x in groups)
        events = reference.consensus(times, types, counts, weights, cost, wanted)
        lengths[row] = len(events)
        for n, event in enumerate(events):
            out[0][row, n], out[1][row, n] = event
    return *out, lengths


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

    Args:
        times, types: [B, S, N], with N at most 10,000. Times do not decrease; types are >= 0.
        lengths: [B, S], for right-padded samples.
        weights: [B, S], not negative. They need not add up to 1.
        cost: of inserting or deleting an event, in units of time.
        num_events: fixes the length. A row whose samples are all empty stays empty.
        backend: None for the fastest, or "reference" or "cpu". Other devices copy to the CPU.

    Returns:
        times and types [B, N'], in order of time and then of type, with 0 in the padding; and
        lengths [B]. Every time is one of the samples' own.
    """
    checks.tensor("times", times, "real", None, B=None, S=None, N=None)
    (batch, samples, events), device = times.shape, times.device
    checks.tensor("types", types, "integer", device, B=batch, S=samples, N=events)
    checks.count("the number of samples in times", samples)
    checks.count("the number of events in times", events, 0, MAX_EVENTS)
    checks.number("cost", cost, 1e-100, 1e100)
    if num_events is not None:
        checks.count("num_events", num_events, 0, MAX_EVENTS)
    lengths = torch.full((batch, samples), events, device=device) if lengths is None else lengths
    weights = torch.ones(batch, samples, device=device) if weights is None else weights
    lengths = checks.tensor("lengths", lengths, "integer", device, B=batch, S=samples).cpu().long()
    weights = checks.tensor("weights", weights, "real", device, B=batch, S=samples).cpu().double()
    checks.lengths_fit("lengths", lengths, events)
    checks.within("weights", weights, 0, 1e300, "must be finite and at least 0")
    total = weights.sum(1)
    checks.refuse("the sum of weights", total, total == 0, "must be above 0")
    exact = checks.clean_times("times", times.cpu(), lengths)
    checks.within("times", exact, -1e100, 1e100, "must be within 1e100 of 0")
    kinds = types.cpu().long() * checks.present(lengths, events)
    checks.within("types", kinds, 0, math.inf, "must be at least 0")

    # An event pays only if half the weight matches it, so there are at most 2 N.
    room = 2 * events if num_events is None else num_events
    groups = exact, kinds, lengths, weights / total[:, None]
    if backends.choose("consensus", backend, torch.device("cpu")) == "reference":
        found = _on_reference(groups, cost, num_events, room)
    else:
        found = cpu.consensus(*groups, cost, num_events, room)
    width = room if num_events is not None else max(found[2].tolist(), default=0)
    return (
        found[0][:, :width].to(device, times.dtype),
        found[1][:, :width].to(device),
        found[2].to(device),
    )


backends.register("consensus", ("cpu",), probe(consensus))
