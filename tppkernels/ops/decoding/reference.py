"""A decoding step as it is defined: every future gets a copy of its history, and attends to all."""

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Inputs, Operands
from tppkernels.ops.decoding.state import MarkedKeys, NewEvents, State
from tppkernels.ops.runtime import modes

EVENT_DIMS = (2, 2, 1, 1)  # for each field of `MarkedKeys`, the dimension that counts events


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


def _store(state: State[Operands], events: NewEvents) -> None:
    """Writes the new event of each future into `state.drawn`."""
    samples = events.q.shape[2]
    slots = events.number * samples + torch.arange(samples, device=events.q.device)
    for drawn, new, event_dim in zip(state.drawn, events.new, EVENT_DIMS, strict=True):
        drawn.index_copy_(event_dim, slots, new)


def _keys_by_future(state: State[Operands], events: NewEvents) -> tuple[MarkedKeys, Tensor]:
    """A row of keys for each future, and how many of them are real, [B S, 1].

    The events that were drawn follow the history's last real event, with no padding between.
    """
    samples = events.q.shape[2]
    padded_length = state.history.times.shape[1]
    steps = state.drawn.times.shape[1] // samples
    lengths = state.lengths.repeat_interleave(samples)[:, None]
    end = lengths + events.number + 1
    place = torch.arange(padded_length + steps, device=events.q.device).minimum(end - 1)
    order = torch.where(place < lengths, place, place - lengths + padded_length)
    fields = [
        _joined(history, drawn, event_dim, order)
        for history, drawn, event_dim in zip(state.history, state.drawn, EVENT_DIMS, strict=True)
    ]
    return MarkedKeys(*fields), end


def step(state: State[Operands], events: NewEvents) -> Tensor:
    batch, _, samples, dim = events.q.shape
    _store(state, events)
    keys, end = _keys_by_future(state, events)
    first = (end - state.window).clamp(min=0)
    inputs = Inputs(
        q=_by_future(events.q, 2, samples),
        k=keys.k,
        v=keys.v,
        query_times=_by_future(events.new.times, 1, samples),
        key_times=keys.times,
        ranges=torch.stack([first, end], -1),
        seed=None,
        scale=dim**-0.5,
        dropout_p=0.0,
    )
    operands = state.rule.operands(_by_future(events.new.marks, 1, samples), keys.marks)
    with modes.full_precision(events.q.device):
        out = state.rule.variant.reference(inputs, operands)
    by_history = out[:, :, 0].unflatten(0, (batch, samples))  # [B, S, H, Dv]
    return by_history.transpose(1, 2).to(events.q.dtype)
