"""What the attention ops share before a back end runs: checks, masks and dtypes."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tppkernels.ops import backends, checks, native
from tppkernels.ops.library import register

MAX_LAG = 1e30  # lags are float32 inside the kernels


class Request(NamedTuple):
    """The arguments that the attention ops have in common, as the user gave them."""

    q: Tensor
    k: Tensor
    v: Tensor
    times: Tensor
    lengths: Tensor | None
    query_times: Tensor | None
    query_lengths: Tensor | None
    visible: Tensor | None
    causal: bool
    scale: float | None
    dropout_p: float
    lag_limit: float = MAX_LAG


class Inputs(NamedTuple):
    """Checked arguments. Every mask is folded into `visible`, and padded times are 0."""

    q: Tensor
    k: Tensor
    v: Tensor
    query_times: Tensor  # [B, Lq] float64
    key_times: Tensor  # [B, Lk] float64
    visible: Tensor  # [B, Lq] int32: a query sees this many first keys
    seed: Tensor  # of the dropout mask
    scale: float
    dropout_p: float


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


def _check_values(q: Tensor, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    checks.tensor("q", q, "floating-point", None, B=None, H=None, L=None, D=None)
    batch, heads, _, dim = q.shape
    checks.tensor("k", k, "floating-point", q.device, B=batch, H=heads, L=None, D=dim)
    checks.tensor("v", v, "floating-point", q.device, B=batch, H=heads, L=k.shape[2], D=None)
    for name, x in (("q", q), ("v", v)):
        if heads == 0 or x.shape[3] == 0:
            raise ValueError(f"{name} needs at least one head and one channel, got {list(x.shape)}")
    if torch.is_autocast_enabled(q.device.type) and q.dtype != torch.float64:
        dtype = torch.get_autocast_dtype(q.device.type)
        return q.to(dtype), k.to(dtype), v.to(dtype)
    if not q.dtype == k.dtype == v.dtype:
        raise TypeError(f"q, k and v must have one dtype, got {q.dtype}, {k.dtype} and {v.dtype}")
    return q, k, v


def draw_seed(device: torch.device) -> Tensor:
    return torch.randint(2**32, (), device=device)


def prepare(request: Request) -> tuple[Inputs, Tensor]:
    """Checks the common arguments. Also returns the largest |lag| of any visible pair."""
    q, k, v, times, lengths, query_times, query_lengths, visible = request[:8]
    causal, scale, dropout_p, lag_limit = request[8:]
    q, k, v = _check_values(q, k, v)
    batch, queries, device = q.shape[0], q.shape[2], q.device
    checks.tensor("times", times, "real", device, B=batch, L=k.shape[2])
    if query_times is not None:
        checks.tensor("query_times", query_times, "real", device, B=batch, L=queries)
    elif queries != k.shape[2]:
        raise ValueError(f"q has {queries} positions and k has {k.shape[2]}: pass query_times")
    elif query_lengths is not None:
        raise ValueError("query_lengths needs query_times")
    for name, value in (("lengths", lengths), ("query_lengths", query_lengths)):
        if value is not None:
            checks.tensor(name, value, "integer", device, B=batch)
    if visible is not None:
        checks.tensor("visible", visible, "integer", device, B=batch, L=queries)
    checks.number("dropout_p", dropout_p, 0, 1)
    if scale is None:
        scale = 1 / math.sqrt(q.shape[3])
    checks.number("scale", scale)

    own = None if query_times is None else query_times.detach()
    at, key_times, visible, max_lag = lay_out(
        times.detach(), lengths, own, query_lengths, visible, causal, lag_limit
    )
    if torch.is_grad_enabled() and times.requires_grad:
        key_times = checks.zero_padding(times.double(), lengths)
        at = key_times if query_times is None else at
    if torch.is_grad_enabled() and query_times is not None and query_times.requires_grad:
        at = checks.zero_padding(query_times.double(), query_lengths)
    seed = draw_seed(device) if dropout_p > 0 else torch.zeros((), dtype=torch.int64, device=device)
    return Inputs(q, k, v, at, key_times, visible, seed, float(scale), float(dropout_p)), max_lag


def choose_backend(op: str, backend: str | None, inputs: Inputs) -> str:
    # Branches, so that torch.compile passes on a constant where the sizes are symbolic.
    wide = False
    if max(inputs.q.shape[3], inputs.v.shape[3]) > backends.TRITON_MAX_DIM:
        wide = True
    return backends.choose(
        op, backend, inputs.q.device, _reference_only(inputs), inputs.q.dtype, wide
    )


def _reference_only(inputs: Inputs) -> str | None:
    """Why no kernel can take these inputs, if none can."""
    if inputs.q.dtype == torch.float64:
        return "the kernels compute in float32, and q is float64"
    if inputs.query_times.requires_grad or inputs.key_times.requires_grad:
        return "the kernels give no gradient for times"
    return None
