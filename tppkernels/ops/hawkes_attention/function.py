"""The public function `hawkes_attention`."""

from typing import Any

from torch import Tensor

from tppkernels.ops.attention.front_end import Call, Request
from tppkernels.ops.attention.probe import attention_probe
from tppkernels.ops.hawkes_attention import fused, probe, reference
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime import backends, modes
from tppkernels.ops.table_attention import far_tiles, tables
from tppkernels.ops.timeline.timeline import Timeline


def hawkes_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    times: Tensor | Timeline,
    types: Tensor | None,
    phi: Phi,
    *,
    lengths: Tensor | None = None,
    offsets: Tensor | None = None,
    key_padding_mask: Tensor | None = None,
    next_times: Tensor | None = None,
    causal: bool = True,
    window: int | None = None,
    max_lag: float | None = None,
    scale: float | None = None,
    dropout_p: float = 0.0,
    backend: str | None = None,
    query_times: Tensor | Timeline | None = None,
    query_types: Tensor | None = None,
    query_lengths: Tensor | None = None,
    visible: Tensor | None = None,
    key_phi: Phi | None = None,
    value_phi: Phi | None = None,
    return_log_normalizer: bool = False,
) -> Any:  # a Tensor, or a pair of them with `return_log_normalizer`
    """Attention whose scores and values are scaled by a kernel of the lag `d = t_i - t_j`.

    With `c` for the type of an event:

        score_ij = scale * (q_i . k_j) * phi[c_i](d) * phi[c_j](d)
        out_i    = sum_j softmax_j(score_ij) * phi[c_j](d) * v_j

    The sums run over the keys that pass every mask: `causal`, `window`, `max_lag` and `visible`.
    Causal self-attention goes by position, so of two events at one time, the second sees the first,
    but the first does not see the second. A causal query from `query_times` sees every key up to
    its time, ties included. Jagged tensors may stand in for all that has an `L` or an `Lq`.

    Args:
        q: `[B, H, Lq, D]`, the queries. `Lq = L` unless `query_times` is given.
        k: `[B, Hk, L, D]`, the keys. `Hk` is `H` or a divisor of it: each head is then shared by
            `H / Hk` neighbouring query heads.
        v: `[B, Hk, L, Dv]`, the values.
        times: `[B, L]`, not decreasing along a sequence. Lags are taken in float64. Or a
            `Timeline`, which stands for `times`, `types`, `lengths` and `offsets`.
        types: `[B, L]`, the integers `c` in `[0, K)`. None when `K = 1`, or beside a `Timeline`.
        phi: the lag kernel: a differentiable callable from lags `[n]` to `[H or 1, K, n]`, such as
            a `LagKernel`, or a table from `tabulate`.
        lengths: `[B]`, for right-padded batches. Padding affects nothing, and gives 0.
        offsets: `[S + 1]`, for `S` sequences packed end to end with `B = 1`: their starts, and then
            `L`. It excludes `lengths`, `query_times` and `visible`.
        key_padding_mask: `[B, L]`, True or `-inf` at padding, in any pattern. All that lies there is
            ignored, and it counts for no window. Its queries give 0 in self-attention.
        next_times: `[B, L]`. Query `i` is asked at `next_times[i]`, and sees the keys up to `i`,
            ties or not. It needs `causal=True`. It shows the next event's time, so never feed the
            result to a head that predicts that time.
        causal: whether a query sees only the keys `j <= i`. If False, it sees later keys too, at
            negative lags.
        window: a query sees only keys fewer than this many places away. If causal, these are its
            last `window` keys, itself included. Time and memory are then linear in `L`.
        max_lag: a query sees only keys with `|t_i - t_j| <= max_lag`, in the unit of `times`.
        scale: the factor of `q_i . k_j`; `1 / sqrt(D)` by default.
        dropout_p: the chance of dropping each attention weight. The mask is seeded from torch's
            generator.
        backend: None for the fastest, or `"reference"`, `"cpu"` or `"triton"`.
        query_times: `[B, Lq]` or a `Timeline`, for queries that are not the keys. A tensor's times
            may come in any order. A window counts from the last key that is not after the query.
            To ask at the next event's time, use `next_times`: here a query would see that event.
        query_types: `[B, Lq]`, the types of those queries.
        query_lengths: `[B]`, if those queries are right-padded.
        visible: `[B, Lq]` integers. Each query sees at most this many first keys, whatever `causal`
            says. With `query_times`, a window counts from the last of them.
        key_phi: a separate kernel for `phi[c_j]` in the score; `phi` by default.
        value_phi: a separate kernel for `phi[c_j]` in the sum; the keys' kernel by default.
        return_log_normalizer: whether to also return `log sum_j exp(score_ij)`. It lets attention
            over two sets of keys be merged.

    Returns:
        `[B, H, Lq, Dv]`, in the dtype of `q`. A query that sees no key gives 0. With
            `return_log_normalizer`, a pair: that, and the log normaliser `[B, H, Lq]`, which has
            no gradient.

    Raises:
        ValueError: for a wrong shape or value. It names the argument, and the place of a bad value.
        TypeError: for an argument of the wrong type or dtype.
        RuntimeError: if the `backend` that was named cannot run the call.

    Examples:
        With equal scores, each event averages the values so far. Here `phi` halves a value with
        each unit of lag, so the last result is `(12 / 4 + 12 / 2 + 12) / 3`.

        >>> q = k = torch.zeros(1, 1, 3, 1)
        >>> v = torch.full((1, 1, 3, 1), 12.0)
        >>> times = torch.tensor([[0.0, 1.0, 2.0]])
        >>> out = tk.hawkes_attention(q, k, v, times, None, lambda lags: 0.5 ** lags[None, None])
        >>> out.flatten().round(decimals=2)
        tensor([12.,  9.,  7.])
    """
    request = Request(
        q,
        k,
        v,
        times,
        types,
        lengths=lengths,
        offsets=offsets,
        key_padding_mask=key_padding_mask,
        next_times=next_times,
        query_times=query_times,
        query_types=query_types,
        query_lengths=query_lengths,
        visible=visible,
        causal=causal,
        window=window,
        max_lag=max_lag,
        scale=scale,
        dropout_p=dropout_p,
        backend=backend,
    )
    phis = named_kernels(phi, key_phi, value_phi)
    call = tables.prepare_for("hawkes_attention", request, phis)
    out, log_normalizer = attend(call, phis)
    return call.result(out, log_normalizer, return_log_normalizer)


def named_kernels(phi: Phi, key_phi: Phi | None, value_phi: Phi | None) -> dict[str, Phi]:
    """One for all, or one each for queries, keys and values."""
    if key_phi is None and value_phi is None:
        return {"phi": phi}
    key_phi = phi if key_phi is None else key_phi
    value_phi = key_phi if value_phi is None else value_phi
    return {"phi": phi, "key_phi": key_phi, "value_phi": value_phi}


def attend(call: Call, phis: dict[str, Phi]) -> tuple[Tensor, Tensor]:
    """The result and its log normaliser."""
    if call.backend == "reference":
        return _on_reference(call, phis)
    return _on_kernel(call, phis, signed=not call.causal)


def _on_reference(call: Call, phis: dict[str, Phi]) -> tuple[Tensor, Tensor]:
    query_types, key_types = _types(call, num_types=tables.count_types(phis, call))
    with modes.full_precision(call.inputs.q.device):
        return reference.hawkes_attention(
            call.inputs, query_types, key_types, list(phis.values()), call.attn_mask
        )


def _on_kernel(call: Call, phis: dict[str, Phi], signed: bool) -> tuple[Tensor, Tensor]:
    networks = tables.networks_for(phis, call)
    if networks is not None:
        query_types = tables.unchecked_types(call.queries, "phi", networks)
        key_types = tables.unchecked_types(call.keys, "phi", networks)
        settings = fused.Settings(query_types, key_types, signed)
        return fused.attend.of_networks(call, networks, settings)
    table = tables.tabulate_for(phis, call, signed, (call.keys.types, call.queries.types))
    query_types, key_types = _types(call, num_types=table.coefficients.shape[2])
    operands = fused.Operands(
        table.coefficients,
        query_types,
        key_types,
        table.unit,
        table.octave_bits,
        table.signed,
        *far_tiles.limits_for(phis.values(), call),
    )
    return fused.attend(call, operands, table.pending)


def _types(call: Call, num_types: int) -> tuple[Tensor, Tensor]:
    """Of the queries, and of the keys."""
    key_types = call.keys.types_for("phi", num_types)
    if call.queries is call.keys:
        return key_types, key_types
    return call.queries.types_for("phi", num_types), key_types


backends.register(
    "hawkes_attention", ("cpu", "triton"), attention_probe(hawkes_attention, probe.extras)
)
