"""The first step of every attention: checks, masks, dtypes and the choice of back end."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.runtime import backends, checks, modes
from tppkernels.ops.timeline import masks
from tppkernels.ops.timeline.timeline import QueryTimeline, Timeline, as_timeline

MAX_LAG = 1e30  # lags are float32 inside the kernels
_OFFSETS_ERROR = "offsets serves self-attention, without query_times or visible"


class Request(NamedTuple):
    """The arguments that the attentions have in common, as the user gave them."""

    q: Tensor
    k: Tensor
    v: Tensor
    times: Tensor | Timeline
    types: Tensor | None = None
    lengths: Tensor | None = None
    offsets: Tensor | None = None
    query_times: Tensor | Timeline | None = None
    query_types: Tensor | None = None
    query_lengths: Tensor | None = None
    visible: Tensor | None = None
    causal: bool = True
    window: int | None = None
    max_lag: float | None = None
    scale: float | None = None
    dropout_p: float = 0.0
    backend: str | None = None


class Call(NamedTuple):
    """A request, checked and laid out."""

    inputs: Inputs
    keys: Timeline
    queries: Timeline  # the keys themselves in self-attention
    reach: float | Tensor  # no visible pair has a larger |lag|; a tensor unless it is eager
    backend: str
    is_eager: bool  # see `modes.is_eager`
    defers_checks: bool  # whether checks of values are left to the next wait for the device

    def result(
        self, out: Tensor, log_normalizer: Tensor, with_log_normalizer: bool
    ) -> Tensor | tuple[Tensor, Tensor]:
        """What the public function returns."""
        if out.dtype != self.inputs.q.dtype:
            out = out.to(self.inputs.q.dtype)
        # A copy, since the backward pass reads the tensor that the kernel wrote.
        return (out, log_normalizer.clone()) if with_log_normalizer else out


def prepare(
    op: str, request: Request, lag_limit: float = MAX_LAG, needs_reach: bool = True
) -> Call:
    """Checks a request, finds the keys that each query sees, and chooses a back end.

    Without `needs_reach`, the call's `reach` may be as loose a bound as `lag_limit`.
    """
    q, k, v = _checked_heads(request.q, request.k, request.v)
    keys = _key_timeline(request)
    queries = _query_timeline(request, keys)
    mask = masks.checked_mask(request.causal, request.window, request.max_lag)
    checks.number("dropout_p", request.dropout_p, 0, 1)
    scale = request.scale
    if scale is None:
        scale = 1 / math.sqrt(q.shape[3])
    else:
        checks.number("scale", scale)

    is_eager = modes.is_eager(q) and keys.summary is not None
    was_given_timelines = request.times is keys and request.query_times is queries
    may_skip_wait = is_eager and was_given_timelines and not (q.is_cpu or needs_reach)
    reach: float | Tensor
    if may_skip_wait and queries is not None and request.visible is None:
        ranges, reach = masks.find_ranges_without_waiting(keys, queries, mask, lag_limit)
    elif is_eager:
        ranges, reach = masks.find_ranges(
            keys, queries, request.visible, mask, lag_limit, request.backend
        )
    else:
        ranges, reach = masks.find_ranges_by_op(keys, queries, request.visible, mask, lag_limit)
    if queries is None:
        queries = keys

    seed = torch.randint(2**32, (), device=q.device) if request.dropout_p > 0 else None
    dropout_p = float(request.dropout_p)
    inputs = Inputs(q, k, v, queries.times, keys.times, ranges, seed, float(scale), dropout_p)
    backend = _choose_backend(op, request.backend, inputs)
    defers_checks = is_eager and backend == "triton" and request.times is keys
    return Call(inputs, keys, queries, reach, backend, is_eager, defers_checks)


def _checked_heads(q: Tensor, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """q, k and v in the dtype that the result has."""
    checks.tensor("q", q, "floating-point", None, B=None, H=None, L=None, D=None)
    batch, heads, _, dim = q.shape
    device = q.device
    checks.tensor("k", k, "floating-point", device, B=batch, H=None, L=None, D=dim)
    _, key_heads, keys, _ = k.shape
    checks.tensor("v", v, "floating-point", device, B=batch, H=key_heads, L=keys, D=None)
    if heads == 0 or dim == 0:
        raise ValueError(f"q needs at least one head and one channel, got {list(q.shape)}")
    if key_heads == 0 or heads % key_heads != 0:
        raise ValueError(f"k and v have {key_heads} heads, which must divide q's {heads} heads")
    if v.shape[3] == 0:
        raise ValueError(f"v needs at least one channel, got {list(v.shape)}")
    if modes.is_autocasting(device) and q.dtype != torch.float64:
        dtype = torch.get_autocast_dtype(device.type)
        return q.to(dtype), k.to(dtype), v.to(dtype)
    if not q.dtype == k.dtype == v.dtype:
        raise TypeError(f"q, k and v must have one dtype, got {q.dtype}, {k.dtype} and {v.dtype}")
    return q, k, v


def _key_timeline(request: Request) -> Timeline:
    times = request.times
    batch, _, keys, _ = request.k.shape
    tensor = times.times if isinstance(times, Timeline) else times
    checks.tensor("times", tensor, "real", request.k.device, B=batch, L=keys)
    return as_timeline(times, request.types, request.lengths, request.offsets)


def _query_timeline(request: Request, keys: Timeline) -> Timeline | None:
    """None in self-attention."""
    batch, _, queries, _ = request.q.shape
    device = request.q.device
    query_times = request.query_times
    if keys.offsets is not None and (query_times is not None or request.visible is not None):
        raise ValueError(_OFFSETS_ERROR)
    if request.visible is not None:
        checks.tensor("visible", request.visible, "integer", device, B=batch, L=queries)

    if isinstance(query_times, Timeline):
        checks.tensor("query_times", query_times.times, "real", device, B=batch, L=queries)
        if request.query_types is not None or request.query_lengths is not None:
            raise ValueError("query_types and query_lengths must be None beside a Timeline")
        if query_times.offsets is not None:
            raise ValueError(_OFFSETS_ERROR)
        return query_times
    if query_times is not None:
        checks.tensor("query_times", query_times, "real", device, B=batch, L=queries)
        return QueryTimeline(query_times, request.query_types, request.query_lengths)

    if queries != request.k.shape[2]:
        raise ValueError(
            f"q has {queries} positions and k has {request.k.shape[2]}: pass query_times"
        )
    if request.query_types is not None:
        raise ValueError("query_types needs query_times")
    if request.query_lengths is not None:
        raise ValueError("query_lengths needs query_times")
    return None


def _choose_backend(op: str, backend: str | None, inputs: Inputs) -> str:
    if inputs.q.is_meta:
        return "reference"
    width = backends.width_for(inputs.q, inputs.v)
    reason = _why_only_the_reference(inputs)
    return backends.choose(op, backend, inputs.q.device, reason, inputs.q.dtype, width)


def _why_only_the_reference(inputs: Inputs) -> str | None:
    if inputs.q.dtype == torch.float64:
        return "the kernels compute in float32, and q is float64"
    if modes.is_transformed():
        return "the kernels do not run under torch.func or forward-mode AD"
    times_need_grad = inputs.query_times.requires_grad or inputs.key_times.requires_grad
    if times_need_grad and torch.is_grad_enabled():
        return "the kernels give no gradient for times"
    return None
