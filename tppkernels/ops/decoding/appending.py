"""One event of each row through a cache, on the CPU, in two calls of csrc/.

PyTorch's small operations would take several times as long as the attention does.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.attention import cpu
from tppkernels.ops.attention.inputs import Inputs, Launch
from tppkernels.ops.runtime import native
from tppkernels.ops.timeline.layout import MAX_LENGTH


class NewEvent(NamedTuple):
    qkv: Tensor  # [B, 1, the channels of all heads] float32
    times: Tensor  # [B, 1] float64
    asked_times: Tensor  # when the query is asked
    types: Tensor | None  # [B, 1] int64
    features: Tensor | None  # [B, 1, F] float32: what else the attention reads of a key


class Buffers(NamedTuple):
    """What `append` writes: the cache's slots, and all that is known of the query."""

    k: Tensor  # [B, slots, Hk, D]
    v: Tensor
    times: Tensor  # [B, slots] float64
    types: Tensor  # [B, slots] int32
    features: Tensor | None  # [B, slots, F]
    q: Tensor  # [B, H, 1, D]
    query_times: Tensor  # [B, 1] float64
    query_types: Tensor  # [B, 1] int32
    places: Tensor  # [B, 1] int32: the slot of the query's own event
    ranges: Tensor  # [B, 1, 2] int32


class Appender:
    """Works in the given slots, which are right-padded and contiguous."""

    def __init__(
        self,
        k: Tensor,
        v: Tensor,
        times: Tensor,
        types: Tensor,
        features: Tensor | None,
        heads: int,
    ) -> None:
        batch, _, _, dim = k.shape
        self.buffers = buffers = Buffers(
            k,
            v,
            times,
            types,
            features,
            q=k.new_empty(batch, heads, 1, dim),
            query_times=times.new_empty(batch, 1),
            query_types=types.new_empty(batch, 1),
            places=types.new_empty(batch, 1),
            ranges=types.new_empty(batch, 1, 2),
        )
        self._inputs = Inputs(
            buffers.q,
            k.transpose(1, 2),
            v.transpose(1, 2),
            buffers.query_times,
            times,
            buffers.ranges,
            seed=None,
            scale=dim**-0.5,
            dropout_p=0.0,
        )
        self._out = torch.empty_like(buffers.q)
        self._joined_heads = self._out.view(batch, 1, heads * dim)
        self._log_normalizer = k.new_empty(batch, heads, 1)

    def append(
        self,
        event: NewEvent,
        lengths: Tensor,
        num_types: int,
        window: int | None,
        max_lag: float | None,
    ) -> float:
        """Writes the event after each row's `lengths` events, and leaves those as they are.

        It gives the longest lag that a query sees, or NaN if a time or a type is wrong.
        """
        max_lag = math.inf if max_lag is None else max_lag
        return native.cpu().append_event(
            self.buffers, lengths, event, num_types, window or MAX_LENGTH, max_lag
        )

    def attend(self, op: str, operands: tuple[object, ...]) -> Tensor:
        """From the event that was appended last: [B, 1, H x D]."""
        cpu.launch(op, Launch(self._inputs, operands, self._out, self._log_normalizer, None, []))
        return self._joined_heads.clone()
