"""Launches csrc/consensus."""

import torch

from tppkernels.ops.consensus.batches import Samples, Sequences
from tppkernels.ops.runtime.native import Launch

# The CUDA kernel compares every two events of a group, so the CPU's is the better one past these.
CUDA_MOST_EVENTS = 64  # of a sample, and of the result
CUDA_GROUP_EVENTS = 2**13
CUDA_LARGEST_TYPE = 2**53  # which a float64 holds
FEW_TYPES = 128  # past which it pays to count those that occur


def cuda_limit(samples: Samples, num_events: int | None) -> str | None:
    """Why the CUDA kernel cannot take these samples. None if it can."""
    _, count, events = samples.times.shape
    if max(events, num_events or 0) > CUDA_MOST_EVENTS or count * events > CUDA_GROUP_EVENTS:
        return (
            f"it takes up to {CUDA_MOST_EVENTS} events in a sequence, "
            f"and {CUDA_GROUP_EVENTS:,} in a group"
        )
    if _largest_type(samples) > CUDA_LARGEST_TYPE:
        return "it takes types up to 2^53"
    return None


def _largest_type(samples: Samples) -> int:
    return int(samples.types.max()) if samples.types.numel() else 0


def _most_types(samples: Samples) -> int:
    """That a group can have. The CUDA kernel sets memory aside for each."""
    _, count, events = samples.times.shape
    types = _largest_type(samples) + 1
    if types > FEW_TYPES:
        types = len(samples.types.unique())
    return min(types, count * events)


def consensus(
    backend: str, samples: Samples, cost: float, num_events: int | None, max_events: int
) -> Sequences:
    batch, count, events = samples.times.shape
    call = Launch(backend, samples.times.device)
    call.set(batch=batch, samples=count, events=events, cost=cost, max_events=max_events)
    call.set(most_types=_most_types(samples) if backend == "cuda" else count * events)
    call.set(wanted=-1 if num_events is None else num_events)
    call.read("times", samples.times, torch.float64, batch, count, events)
    call.read("types", samples.types, torch.int64, batch, count, events)
    call.read("lengths", samples.lengths, torch.int64, batch, count)
    call.read("weights", samples.weights, torch.float64, batch, count)
    result = Sequences(
        times=call.result("out_times", torch.float64, batch, max_events).zero_(),
        types=call.result("out_types", torch.int64, batch, max_events).zero_(),
        lengths=call.result("out_lengths", torch.int64, batch),
    )
    call.run("consensus")
    return result
