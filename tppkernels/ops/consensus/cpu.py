"""Launches csrc/consensus."""

import torch
from torch import Tensor

from tppkernels.ops.runtime.native import Launch


def consensus(
    times: Tensor,
    types: Tensor,
    lengths: Tensor,
    weights: Tensor,
    cost: float,
    wanted: int | None,
    room: int,
) -> tuple[Tensor, Tensor, Tensor]:
    batch, samples, events = times.shape
    call = Launch("cpu", torch.device("cpu"))
    call.set(batch=batch, samples=samples, events=events, cost=cost, room=room)
    call.set(wanted=-1 if wanted is None else wanted)
    call.read("times", times, torch.float64, batch, samples, events)
    call.read("types", types, torch.int64, batch, samples, events)
    call.read("lengths", lengths, torch.int64, batch, samples)
    call.read("weights", weights, torch.float64, batch, samples)
    out_times = call.result("out_times", torch.float64, batch, room).zero_()
    out_types = call.result("out_types", torch.int64, batch, room).zero_()
    out_lengths = call.result("out_lengths", torch.int64, batch)
    call.run("consensus")
    return out_times, out_types, out_lengths
