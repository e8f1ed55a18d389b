"""Checks the times and masks of an attention call, and folds every mask into `visible`."""

import math
from typing import Any

import torch
from torch import Tensor

from tppkernels.ops import checks, native
from tppkernels.ops.library import register


def _lay_out(
    times: Tensor,
    lengths: Tensor | None,
    query_times: Tensor | None,
    query_lengths: Tensor | None,
    visible: Tensor | None,
    causal: bool,
    lag_limit: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, keys = times.shape
    checks.lengths_fit("lengths", lengths, keys)
    key_times = checks.clean_times("times", times, lengths)
    counts = times.new_full((batch,), keys, dtype=torch.int64) if lengths is None else lengths
    counts = counts[:, None].long()
    if query_times is None:
        at, query_lengths = key_times.clone(), lengths
    else:
        checks.lengths_fit("query_lengths", query_lengths, query_times.shape[1])
        at = checks.clean_times("query_times", query_times, query_lengths, ordered=False)

    if visible is not None:
        seen = checks.zero_padding(visible.long(), query_lengths)
        rule = "must be between 0 and the sequence's number of keys"
        checks.refuse("visible", seen, (seen < 0) | (seen > counts), rule)
    elif not causal:
        seen = counts.expand_as(at)
    elif query_times is None:
        seen = torch.arange(1, keys + 1, device=times.device).expand_as(at)
    else:
        real = checks.present(counts[:, 0], keys)
        seen = torch.searchsorted(torch.where(real, key_times, math.inf), at, right=True)
    seen = checks.zero_padding(seen, query_lengths)

    max_lag = key_times.new_zeros(())
    if keys and at.numel():
        lags = at - key_times[:, :1]
        if not causal or visible is not None:
            newest = key_times.gather(1, (seen - 1).clamp(min=0)) - at
            if causal:
                rule = "must not show a query later keys when causal=True"
                checks.refuse("visible", seen, (newest > 0) & (seen > 0), rule)
            lags = torch.maximum(lags, newest)
        max_lag = torch.where(seen > 0, lags, 0).amax()
        if max_lag > lag_limit:
            raise ValueError(f"times span {max_lag.item():g}, past the largest lag {lag_limit:g}")
    return at, key_times, seen.int().contiguous(), max_lag


def _lay_out_quickly(*arguments: Any) -> tuple[Tensor, ...]:
    """The same in one pass of csrc/lay_out. Whatever that refuses goes on, to get its message."""
    times, lengths, query_times, query_lengths, visible, causal, lag_limit = arguments
    batch, keys = times.shape
    queries = keys if query_times is None else query_times.shape[1]
    # An empty tensor has no address, and would pass for an absent one.
    if not (times.is_cpu and batch * keys * queries and native.runnable_isas()):
        return _lay_out(*arguments)
    call = native.Launch("cpu", times.device)
    call.set(batch=batch, queries=queries, keys=keys, causal=causal)
    for name, x, dtype, shape in (
        ("times", times, torch.float64, (batch, keys)),
        ("query_times", query_times, torch.float64, (batch, queries)),
        ("lengths", lengths, torch.int64, (batch,)),
        ("query_lengths", query_lengths, torch.int64, (batch,)),
        ("given", visible, torch.int64, (batch, queries)),
    ):
        if x is not None:
            call.read(name, x, dtype, *shape)
    results = (
        call.result("at", torch.float64, batch, queries),
        call.result("key_times", torch.float64, batch, keys),
        call.result("visible", torch.int32, batch, queries),
        call.result("max_lag", torch.float64),
    )
    call.run("lay_out")
    return results if results[3].item() <= lag_limit else _lay_out(*arguments)


def _lay_out_fake(
    times: Tensor, lengths: Tensor | None, query_times: Tensor | None, *_: object
) -> tuple[Tensor, ...]:
    queries = (times if query_times is None else query_times).shape
    shapes = (queries, times.shape, queries, ())
    dtypes = (torch.float64, torch.float64, torch.int32, torch.float64)
    return tuple(times.new_empty(s, dtype=d) for s, d in zip(shapes, dtypes, strict=True))


lay_out = register(
    "lay_out(Tensor times, Tensor? lengths, Tensor? query_times, Tensor? query_lengths, "
    "Tensor? visible, bool causal, float lag_limit) -> (Tensor, Tensor, Tensor, Tensor)",
    _lay_out_quickly,
    _lay_out_fake,
)
