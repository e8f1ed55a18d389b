"""Launches csrc/consensus."""

import torch

from tppkernels.ops.consensus.batches import Samples, Sequences
from tppkernels.ops.runtime.native import Launch


def consensus(samples: Samples, cost: float, num_events: int | None, max_events: int) -> Sequences:
    batch, count, events = samples.times.shape
    call = Launch("cpu", torch.device("cpu"))
    call.set(batch=batch, samples=count, events=events, cost=cost, max_events=max_events)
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
