"""The first step of every attention: checks, masks, dtypes and the choice of back end."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.runtime import backends, checks, modes
from tppkernels.ops.timeline import jagged, masks
from tppkernels.ops.timeline.jagged import DENSE, Rows
from tppkernels.ops.timeline.timeline import QueryTimeline, Timeline, as_timeline

MAX_LAG = 1e30  # lags are float32 inside the kernels
WITH_POSITIONS = "position bias"  # the kind of call that `counts_positions`, for its first check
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
    key_padding_mask: Tensor | None = None
    next_times: Tensor | None = None
    # The rest are not the user's own.
    attn_mask: Tensor | None = None  # [B, H or 1, Lq, L], for the reference to add to the scores
    counts_positions: bool = False  # whether the call needs `places`
    added_channels: int = 0  # that the attention will append to q and k


class Call(NamedTuple):
    """A request, checked and laid out. Its keys are compacted, and its queries are as given."""

    inputs: Inputs
    keys: Timeline
    queries: Timeline  # the keys themselves in self-attention without a mask or next times
    reach: float | Tensor  # no visible pair has a larger |lag|; a tensor unless it is eager
    backend: str
    is_eager: bool  # see `modes.is_eager`
    defers_checks: bool  # whether checks of values are left to the next wait for the device
    causal: bool
    places: Tensor | None = None  # [B, Lq]: the key that each query counts positions from
    attn_mask: Tensor | None = None
    key_rows: Rows = DENSE
    query_rows: Rows = DENSE

    def output(self, out: Tensor) -> Tensor:
        """In the dtype and the layout of the given queries."""
        if out.dtype != self.inputs.q.dtype:
            out = out.to(self.inputs.q.dtype)
        return self.query_rows.jagged(out, dim=2)

    def result(
        self, out: Tensor, log_normalizer: Tensor, with_log_normalizer: bool
    ) -> Tensor | tuple[Tensor, Tensor]:
        """What the public function returns."""
        out = self.output(out)
        if not with_log_normalizer:
            return out
        # A copy, since the backward pass reads the tensor that the kernel wrote.
        return out, self.query_rows.jagged(log_normalizer.clone(), dim=2)


def prepare(
    op: str, request: Request, lag_limit: float = MAX_LAG, needs_reach: bool = True
) -> Call:
    """Checks a request, finds the keys that each query sees, and chooses a back end.

    Without `needs_reach`, the call's `reach` may be as loose a bound as `lag_limit`.
    """
    if jagged.is_jagged(request.q) or jagged.is_jagged(request.k):
        request, key_rows, query_rows = _without_jagged(request)
        call = prepare(op, request, lag_limit, needs_reach)
        return call._replace(key_rows=key_rows, query_rows=query_rows)

    q, k, v = _checked_heads(request.q, request.k, request.v)
    keys = _key_timeline(request)
    others = _query_timeline(request, keys)
    askers = keys if others is None else others
    mask = masks.checked_mask(request.causal, request.window, request.max_lag)
    checks.number("dropout_p", request.dropout_p, 0, 1)
    scale = request.scale
    if scale is None:
        scale = 1 / math.sqrt(q.shape[3])
    else:
        checks.number("scale", scale)

    is_eager = modes.is_eager(q) and keys.summary is not None
    was_given_timelines = request.times is keys and request.query_times is others
    may_skip_wait = is_eager and was_given_timelines and not (q.is_cpu or needs_reach)
    visible = None if request.visible is None else askers.compacted(request.visible)
    reach: float | Tensor
    if may_skip_wait and others is not None and visible is None:
        ranges, reach = masks.find_ranges_without_waiting(keys, others, mask, lag_limit)
    elif is_eager:
        ranges, reach = masks.find_ranges(keys, others, visible, mask, lag_limit, request.backend)
    else:
        ranges, reach = masks.find_ranges_by_op(keys, others, visible, mask, lag_limit)
    ranges = askers.ranges_as_given(ranges, mask.causal)
    queries = askers.as_queries()
    k = keys.compacted(k, dim=2)
    v = keys.compacted(v, dim=2)

    seed = torch.randint(2**32, (), device=q.device) if request.dropout_p > 0 else None
    dropout_p = float(request.dropout_p)
    inputs = Inputs(q, k, v, queries.times, keys.times, ranges, seed, float(scale), dropout_p)
    backend = _choose_backend(op, request, inputs)
    defers_checks = is_eager and backend == "triton" and request.times is keys
    places = _places(request, keys, ranges) if request.counts_positions else None
    attn_mask = None if request.attn_mask is None else keys.compacted(request.attn_mask, dim=3)
    return Call(
        inputs,
        keys,
        queries,
        reach,
        backend,
        is_eager,
        defers_checks,
        mask.causal,
        places,
        attn_mask,
    )


def _without_jagged(request: Request) -> tuple[Request, Rows, Rows]:
    """The same request on dense tensors, and how its keys and its queries lie in them."""
    is_self = request.query_times is None
    keys = Rows.of("k", request.k, dim=2, may_pack=is_self and request.visible is None)
    queries = keys if is_self else Rows.of("q", request.q, dim=2, may_pack=False)
    if is_self and not jagged.is_jagged(request.k):
        raise TypeError("k must be jagged like q")
    if jagged.is_jagged(request.k):
        lengths, offsets = keys.lengths_and_offsets(
            request.times,
            lengths=request.lengths,
            offsets=request.offsets,
            key_padding_mask=request.key_padding_mask,
        )
        request = request._replace(lengths=lengths, offsets=offsets)
    if jagged.is_jagged(request.q) and not is_self:
        lengths, _ = queries.lengths_and_offsets(
            request.query_times, query_lengths=request.query_lengths
        )
        request = request._replace(query_lengths=lengths)
    request = request._replace(
        k=keys.dense("k", request.k, dim=2),
        v=keys.dense("v", request.v, dim=2),
        times=keys.dense("times", request.times),
        types=keys.dense("types", request.types),
        next_times=keys.dense("next_times", request.next_times),
        q=queries.dense("q", request.q, dim=2),
        query_times=queries.dense("query_times", request.query_times),
        query_types=queries.dense("query_types", request.query_types),
        visible=queries.dense("visible", request.visible),
    )
    return request, keys, queries


def _places(request: Request, keys: Timeline, ranges: Tensor) -> Tensor:
    """As for a window: a query's own event, or else the last key that it sees."""
    if request.query_times is None:
        return keys.places()
    if request.visible is not None:
        return request.visible - 1
    if not request.causal:
        raise ValueError(
            "position_bias needs self-attention, causal=True or visible: "
            "these queries have no position among the keys"
        )
    return ranges[..., 1] - 1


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
    return as_timeline(
        times,
        request.types,
        request.lengths,
        request.offsets,
        request.key_padding_mask,
        request.next_times,
    )


def _query_timeline(request: Request, keys: Timeline) -> Timeline | None:
    """None in self-attention."""
    batch, _, queries, _ = request.q.shape
    device = request.q.device
    query_times = request.query_times
    if keys.offsets is not None and (query_times is not None or request.visible is not None):
        raise ValueError(_OFFSETS_ERROR)
    if request.next_times is not None and query_times is not None:
        raise ValueError("next_times and query_times exclude each other")
    asks_later = keys.next_times is not None and query_times is None
    if asks_later and (not request.causal or request.visible is not None):
        raise ValueError("next_times needs causal=True, and excludes visible")
    if request.visible is not None:
        checks.tensor("visible", request.visible, "integer", device, B=batch, L=queries)

    if isinstance(query_times, Timeline):
        checks.tensor("query_times", query_times.times, "real", device, B=batch, L=queries)
        if request.query_types is not None or request.query_lengths is not None:
            raise ValueError("query_types and query_lengths must be None beside a Timeline")
        if query_times.offsets is not None:
            raise ValueError(_OFFSETS_ERROR)
        if query_times.next_times is not None and request.causal and request.visible is None:
            raise ValueError(
                "next_times excludes causal cross-attention, in which each query would see the "
                "keys up to its next time"
            )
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


def _choose_backend(op: str, request: Request, inputs: Inputs) -> str:
    q = inputs.q
    if q.is_meta or request.backend == "reference" or modes.is_exporting_to_onnx():
        return "reference"
    width = backends.width_for(q, inputs.v, request.added_channels)
    reason = _why_only_the_reference(request, inputs)
    kind = WITH_POSITIONS if request.counts_positions else None
    return backends.choose(op, request.backend, q.device, reason, q.dtype, width, kind)


def _why_only_the_reference(request: Request, inputs: Inputs) -> str | None:
    if request.attn_mask is not None:
        return (
            "the kernels take only causal and padding masks; "
            "in a traced graph, a causal attn_mask needs is_causal=True"
        )
    if inputs.q.dtype == torch.float64:
        return "the kernels compute in float32, and q is float64"
    if modes.is_transformed():
        return "the kernels do not run under torch.func or forward-mode AD"
    times_need_grad = inputs.query_times.requires_grad or inputs.key_times.requires_grad
    if times_need_grad and torch.is_grad_enabled():
        return "the kernels give no gradient for times"
    return None
