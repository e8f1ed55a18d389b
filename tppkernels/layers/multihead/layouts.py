"""The shapes that `nn.MultiheadAttention` takes, as one: dense batches with the batch first."""

from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.layers.multihead.batch import Batch, Given
from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.timeline.jagged import DENSE, Rows, is_jagged


class Inputs(NamedTuple):
    query: Tensor  # [B, Lq, channels]
    key: Tensor
    value: Tensor
    key_padding_mask: Tensor | None
    has_one_input: bool  # whether `query` is `key`
    given_query: Tensor
    is_sequence_first: bool = False
    query_rows: Rows = DENSE

    def check_shapes(self, widths: dict[str, int]) -> None:
        """`widths` has the channels of each of the three, by name."""
        device = self.query.device
        batch = self.query.shape[0]
        lengths = (None, None, self.key.shape[1] if self.key.dim() == 3 else None)
        for (name, width), x, length in zip(widths.items(), self[:3], lengths, strict=True):
            checks.tensor(name, x, "floating-point", device, B=batch, L=length, E=width)

    def cut_to_size(self, batch: Batch, is_cross: bool) -> Batch:
        """Nested inputs are padded to their longest sequence, and their times may be longer."""
        if not self.given_query.is_nested:
            return batch
        memory = _first(batch.memory, self.key.shape[1]) if is_cross and batch.memory else None
        return batch._replace(events=_first(batch.events, self.query.shape[1]), memory=memory)

    def as_query(self, x: Tensor) -> Tensor:
        """From [B, Lq, channels] to the layout in which the query was given."""
        given = self.given_query
        if given.is_nested:
            x = self.query_rows.jagged(x)
            return x if given.layout is torch.jagged else torch.nested.as_nested_tensor(x.unbind())
        if given.dim() == 2:
            return x[0]
        return x.transpose(0, 1).contiguous() if self.is_sequence_first else x

    def as_weights(self, weights: Tensor | None) -> Tensor | None:
        is_batched = self.given_query.dim() == 3
        return weights if weights is None or is_batched else weights[0]


def as_batch_first(
    query: Tensor, key: Tensor, value: Tensor, key_padding_mask: Tensor | None, batch_first: bool
) -> Inputs:
    for name, x in (("query", query), ("key", key), ("value", value)):
        if not isinstance(x, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(x).__name__}")
        if x.dim() not in (2, 3) or x.dim() != query.dim() or x.is_nested != query.is_nested:
            raise ValueError(
                "query, key and value must all have 2 dimensions, or 3, or all be nested; "
                f"{name} has {x.dim()}"
            )
    if query.is_nested:
        return _padded(query, key, value, key_padding_mask)
    is_sequence_first = query.dim() == 3 and not batch_first

    def converted(x: Tensor) -> Tensor:
        return x[None] if x.dim() == 2 else x.transpose(0, 1) if is_sequence_first else x

    dense_query = converted(query)
    dense_key = dense_query if key is query else converted(key)
    dense_value = dense_key if value is key else converted(value)
    if query.dim() == 2 and isinstance(key_padding_mask, Tensor):
        key_padding_mask = key_padding_mask[None]
    has_one_input = _are_one(query, key)
    return Inputs(
        dense_query,
        dense_key,
        dense_value,
        key_padding_mask,
        has_one_input,
        query,
        is_sequence_first,
    )


def _are_one(a: Tensor, b: Tensor) -> bool:
    """A reentrant checkpoint hands over each of its arguments as a new tensor on the same memory."""
    return a is b or (modes.is_eager(a) and modes.is_eager(b) and a.is_set_to(b))


def _padded(query: Tensor, key: Tensor, value: Tensor, key_padding_mask: Tensor | None) -> Inputs:
    """PyTorch's encoder makes nested tensors of its own in `eval()`."""
    if key_padding_mask is not None:
        raise ValueError("key_padding_mask must be None, as key is nested")
    query_rows, dense_query = padded("query", query)
    key_rows, dense_key = (query_rows, dense_query) if key is query else padded("key", key)
    dense_value = dense_key if value is key else key_rows.dense("value", _as_jagged(value))
    is_padding = ~key_rows.is_real()
    return Inputs(
        dense_query, dense_key, dense_value, is_padding, key is query, query, query_rows=query_rows
    )


def padded(name: str, x: Tensor) -> tuple[Rows, Tensor]:
    """A nested tensor of either layout, padded with zeros. Any other is left as it is."""
    x = _as_jagged(x)
    rows = Rows.of(name, x, may_pack=False)
    return rows, rows.dense(name, x)


def _as_jagged(x: Tensor) -> Tensor:
    if not is_jagged(x) or x.layout is torch.jagged:
        return x
    return torch.nested.as_nested_tensor(x.unbind(), layout=torch.jagged)


def _first(given: Given, count: int) -> Given:
    times, types, next_times = [None if x is None else x[:, :count] for x in given]
    assert times is not None
    return Given(times, types, next_times)
