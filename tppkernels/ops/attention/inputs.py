"""What the attention ops share before a back end runs: checks, masks and dtypes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops import backends, checks
from tppkernels.ops.attention.layout import lay_out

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
