"""A decoding step as it is defined: every future gets a copy of its history, and attends to all."""

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Inputs, Operands
from tppkernels.ops.decoding.state import MarkedKeys, NewEvents, State
from tppkernels.ops.runtime import modes

EVENT_DIMS = (2, 2, 1, 1)  # of the fields of `MarkedKeys`


def _by_future(x: Tensor, dim: int, samples: int) -> Tensor:
    """From [B, ..., n S, ...] to [B S, ..., n, ...]."""
    return x.unflatten(dim, (-1, samples)).movedim(dim + 1, 1).flatten(0, 1)


def _joined(history: Tensor, drawn: Tensor, dim: int, order: Tensor) -> Tensor:
    """Each future's history and its own events, in the `order` [B S, N] of their places."""
    samples = len(order) // len(history)
    both = torch.cat([history.repeat_interleave(samples, 0), _by_future(drawn, dim, samples)], dim)
    shape = [1] * both.dim()
    shape[0], shape[dim] = order.shape
    return both.take_along_dim(order.view(shape), dim)


def step(state: State[Operands], given: NewEvents) -> Tensor:
    batch, _, samples, dim = given.q.shape
    device = given.q.device
    slots = given.number * samples + torch.arange(samples, device=device)
    for drawn, new, event_dim in zip(state.drawn, given.new, EVENT_DIMS, strict=True):
        drawn.index_copy_(event_dim, slots, new)

    # A future's own events close up to the end of its history.
    padded = state.history.times.shape[1]
    size = padded + state.drawn.times.shape[1] // samples
    lengths = state.lengths.repeat_interleave(samples)[:, None]
    end = lengths + given.number + 1
    place = torch.arange(size, device=device).minimum(end - 1)
    order = torch.where(place < lengths, place, place - lengths + padded)
    parts = zip(state.history, state.drawn, EVENT_DIMS, strict=True)
    keys = MarkedKeys(*(_joined(*part, order) for part in parts))

    inputs = Inputs(
        q=_by_future(given.q, 2, samples),
        k=keys.k,
        v=keys.v,
        query_times=_by_future(given.new.times, 1, samples),
        key_times=keys.times,
        ranges=torch.stack([(end - state.window).clamp(min=0), end], -1),
        seed=None,
        scale=dim**-0.5,
        dropout_p=0.0,
    )
    operands = state.rule.operands(_by_future(given.new.marks, 1, samples), keys.marks)
    with modes.full_precision(device):
        out = state.rule.variant.reference(inputs, operands)
    return out[:, :, 0].unflatten(0, (batch, samples)).transpose(1, 2).to(given.q.dtype)
