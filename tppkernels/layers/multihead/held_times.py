"""The times that `set_times` left with an attention, and which of them a call is to use.

Activation checkpointing repeats a call during the backward pass, when newer times may have been set.
Autograd numbers its nodes as it makes them. So the node that is running tells which forward pass is
being repeated: the last whose times were set before that node was made.

A compiled graph asks for its times each time that it runs, through an op. If it read them from the
module, it would get the newest, and be compiled again for each length.
"""

import itertools
import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.layers.multihead.batch import Batch, Dtypes, Form, Given
from tppkernels.layers.multihead.memo import Memo
from tppkernels.ops.runtime import modes
from tppkernels.ops.runtime.library import register

REMEMBERED = 64  # batches, whose backward passes may still come
_LOST = (
    f"checkpointing repeats a forward pass whose times are lost: only the last {REMEMBERED} calls "
    "of set_times are remembered. Each must be in the thread of its forward pass, and in no "
    "graph that is compiled whole without it"
)


class _Entry(NamedTuple):
    batch: Batch
    first_node: int  # the number of the next node that autograd made


class _Replay(NamedTuple):
    """The batch of the forward pass that is being repeated."""

    task: int  # autograd's number for the backward pass
    node: int
    batch: Batch
    was_looked_up: bool  # by the node, and not given by a repeated `set_times`


def _running_node() -> int | None:
    """None outside a backward pass."""
    node = torch._C._current_autograd_node() if modes.is_recomputing() else None
    return None if node is None else node._sequence_nr()


class HeldTimes:
    """By itself it holds one batch, as a graph that is traced whole needs."""

    def __init__(self, batch: Batch, memo: Memo) -> None:
        self.batch = batch
        self.memo = memo

    def for_this_call(self, q: Tensor, k: Tensor, has_one_input: bool) -> tuple[Batch, bool]:
        """The batch, and whether the call is cross-attention."""
        batch = self._current()
        return batch, batch.form().is_cross(q, k, has_one_input)

    def _current(self) -> Batch:
        if _running_node() is not None and not modes.is_traced():
            raise RuntimeError(_LOST)
        return self.batch

    def __reduce__(self) -> tuple[object, ...]:
        """A copy of the model gets None, so that it cannot run on its original's last batch."""
        return type(None), ()


def hold(batch: Batch, memo: Memo, before: HeldTimes | None) -> HeldTimes:
    """What an attention holds after `set_times`."""
    if modes.is_traced():
        return HeldTimes(batch, memo)
    if not isinstance(before, _WithHistory):
        return _WithHistory(batch, memo, (), torch.tensor(next(_handles), device="cpu"))
    return before.followed_by(batch, memo)


class _WithHistory(HeldTimes):
    def __init__(
        self, batch: Batch, memo: Memo, earlier: tuple[_Entry, ...], handle: Tensor
    ) -> None:
        super().__init__(batch, memo)
        entry = _Entry(batch, torch._C._autograd._get_sequence_nr())
        last_had_no_gradients = earlier and earlier[-1].first_node == entry.first_node
        if last_had_no_gradients:
            earlier = earlier[:-1]
        self._entries = (*earlier, entry)[-REMEMBERED:]
        self._replay: _Replay | None = None
        self._form: Form | None = None if batch.needs_gradient() else batch.form()
        self._handle = handle
        _newest_by_handle[int(handle)] = self

    def followed_by(self, batch: Batch, memo: Memo) -> "_WithHistory":
        node = _running_node()
        if node is None:
            return _WithHistory(batch, memo, self._entries, self._handle)
        # The call of `set_times` is itself being repeated.
        if self._replay and self._replay.node == node and self._replay.was_looked_up:
            raise RuntimeError(
                "a checkpointed function that calls set_times must do so before it calls the model"
            )
        self._start_replay(node, batch, was_looked_up=False)
        return self

    def for_this_call(self, q: Tensor, k: Tensor, has_one_input: bool) -> tuple[Batch, bool]:
        form = self._form
        if form is None or not torch.compiler.is_dynamo_compiling() or modes.is_exporting():
            return super().for_this_call(q, k, has_one_input)
        is_cross = form.is_cross(q, k, has_one_input)
        events = _fetched(self._handle, form.events, q, of_memory=False)
        memory = None
        if is_cross and form.memory is not None:
            memory = _fetched(self._handle, form.memory, k, of_memory=True)
        return Batch(events, memory, form.role), is_cross

    def _current(self) -> Batch:
        if torch.compiler.is_dynamo_compiling():
            return self.batch
        node = _running_node()
        if node is None:
            self._replay = None
            return self.batch
        replay = self._replay
        # A checkpoint inside a reentrant one has a backward pass of its own, and nodes that are new.
        if replay and (replay.node == node or replay.task != torch._C._current_graph_task_id()):
            return replay.batch
        batch = self._batch_at(node)
        self._start_replay(node, batch, was_looked_up=True)
        return batch

    def _batch_at(self, node: int) -> Batch:
        for entry in reversed(self._entries):
            if entry.first_node <= node:
                return entry.batch
        raise RuntimeError(_LOST)

    def _start_replay(self, node: int, batch: Batch, was_looked_up: bool) -> None:
        self._replay = _Replay(torch._C._current_graph_task_id(), node, batch, was_looked_up)
        torch.autograd.Variable._execution_engine.queue_callback(self._end_replay)

    def _end_replay(self) -> None:
        self._replay = None


_handles = itertools.count()  # one for each attention
_newest_by_handle: weakref.WeakValueDictionary[int, _WithHistory] = weakref.WeakValueDictionary()


def _fetched(handle: Tensor, dtypes: Dtypes, heads: Tensor, of_memory: bool) -> Given:
    times, types, next_times = [
        None if dtype is None else _fetch_op(handle, heads.detach(), of_memory, field, dtype)
        for field, dtype in zip(Given._fields, dtypes, strict=True)
    ]
    assert times is not None
    return Given(times, types, next_times)


def _fetch(
    handle: Tensor, heads: Tensor, of_memory: bool, field: str, dtype: torch.dtype
) -> Tensor:
    batch = _newest_by_handle[int(handle)]._current()
    given = batch.memory if of_memory else batch.events
    found = getattr(given, field, None)
    if given is None or found is None or found.dtype is not dtype:
        raise RuntimeError(f"checkpointing repeats a compiled call whose {field} had another dtype")
    if of_memory:
        given.check_shape("memory_times", heads, "key")
    else:
        given.check_shape("times", heads, "query")
    if found.device != heads.device:
        raise ValueError(
            f"{field} must be on {heads.device} like the other inputs, got {found.device}"
        )
    return found.clone(memory_format=torch.contiguous_format)


def _fetch_fake(
    handle: Tensor, heads: Tensor, of_memory: bool, field: str, dtype: torch.dtype
) -> Tensor:
    return heads.new_empty(heads.shape[0], heads.shape[2], dtype=dtype)


_fetch_op = register(
    "held_times(Tensor handle, Tensor heads, bool of_memory, str field, ScalarType dtype) -> Tensor",
    _fetch,
    _fetch_fake,
)
