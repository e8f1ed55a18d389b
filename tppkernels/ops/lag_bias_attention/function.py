"""The public function `lag_bias_attention`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tppkernels.ops.attention.front_end import Call, Request
from tppkernels.ops.attention.reference import compute_dtype
from tppkernels.ops.lag_bias_attention import channels, fused, probe, reference
from tppkernels.ops.lag_bias_attention.bias import Bias, checked_bias
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime import backends, checks, modes, native
from tppkernels.ops.table_attention import far_tiles, tables
from tppkernels.ops.timeline.timeline import Timeline

ACTIVATIONS = ("softmax", "silu")


def lag_bias_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    times: Tensor | Timeline,
    types: Tensor | None,
    bias: Phi,
    *,
    activation: str = "softmax",
    periods: Sequence[float] = (),
    amplitudes: Tensor | None = None,
    position_bias: Tensor | None = None,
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
    query_lengths: Tensor | None = None,
    visible: Tensor | None = None,
    return_log_normalizer: bool = False,
) -> Any:  # a Tensor, or a pair of them with `return_log_normalizer`
    """Attention with a learned bias of the lag and the key's type, as recommenders use it.

    With `c` for the type of a key (queries have none):

        score_ij = scale * (q_i . k_j) + bias[c_j](t_i - t_j)
        "softmax":  out_i = sum_j softmax_j(score_ij) v_j
        "silu":     out_i = sum_j silu(score_ij) v_j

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
        bias: a differentiable callable from lags `[n]` to `[H or 1, K, n]`, such as a `LagKernel`,
            or a table from `tabulate`. It must be continuous, as it is read from cubic pieces.
        activation: `"softmax"`, or `"silu"`, which is not normalised and has no log normaliser.
        periods: P cycles in the unit of `times`, such as `(1, 7)` for days. They are exact at any
            lag `d`, and add `a cos(2 pi n d / period) + b sin(2 pi n d / period)` to the score for
            each harmonic `n` from 1 to N.
        amplitudes: `[H or 1, P, N, 2]`, their `a` and `b`. It must come with `periods`.
        position_bias: `[H or 1, n]`, added to the score by `i - j`, which counts real events. Its
            entries are for 0 to `n - 1`, or with `causal=False` for `-R` to `R`, where
            `n = 2 R + 1`. Pairs that lie further apart take the entry at that end.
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
        query_lengths: `[B]`, if those queries are right-padded.
        visible: `[B, Lq]` integers. Each query sees at most this many first keys, whatever `causal`
            says. With `query_times`, a window counts from the last of them.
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
        This bias halves a key's weight with each unit of lag. So the first value's share falls from
        1 to 1/3, and then to 1/7.

        >>> q = k = torch.zeros(1, 1, 3, 1)
        >>> v = torch.tensor([21.0, 0.0, 0.0]).view(1, 1, 3, 1)
        >>> times = torch.tensor([[0.0, 1.0, 2.0]])
        >>> def bias(lags):
        ...     return -np.log(2) * lags[None, None]
        >>> tk.lag_bias_attention(q, k, v, times, None, bias).flatten().round(decimals=2)
        tensor([21.,  7.,  3.])
    """
    checks.choice("activation", activation, ACTIVATIONS)
    is_silu = activation == "silu"
    if is_silu and return_log_normalizer:
        raise ValueError('return_log_normalizer needs activation="softmax": SiLU has no normaliser')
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
        query_lengths=query_lengths,
        visible=visible,
        causal=causal,
        window=window,
        max_lag=max_lag,
        scale=scale,
        dropout_p=dropout_p,
        backend=backend,
    )
    terms = checked_bias(bias, periods, amplitudes, position_bias)
    call = prepare(request, terms)
    out, log_normalizer = attend(call, terms, is_silu)
    return call.result(out, log_normalizer, return_log_normalizer)


def prepare(request: Request, bias: Bias) -> Call:
    call = tables.prepare_for("lag_bias_attention", bias.with_needs(request), {"bias": bias.of_lag})
    bias.check_against(call)
    return call


def attend(call: Call, bias: Bias, is_silu: bool) -> tuple[Tensor, Tensor]:
    """The result and its log normaliser."""
    if call.backend == "reference":
        return _on_reference(call, bias, is_silu)
    if bias.cycles is not None:
        call = channels.with_cycles(call, bias.cycles)
    return _on_kernel(call, bias, is_silu)


def _on_reference(call: Call, bias: Bias, is_silu: bool) -> tuple[Tensor, Tensor]:
    inputs = call.inputs
    types = call.keys.types_for("bias", tables.count_types({"bias": bias.of_lag}, call))
    with modes.full_precision(inputs.q.device):
        others = [] if call.attn_mask is None else [call.attn_mask]
        if bias.cycles is not None:
            lags = inputs.query_times[:, :, None] - inputs.key_times[:, None]
            others.append(bias.cycles.bias(lags, compute_dtype(inputs)))
        if (positions := bias.positions(call)) is not None:
            others.append(positions.bias(keys=inputs.k.shape[2]))
        return reference.lag_bias_attention(inputs, types, bias.of_lag, is_silu, others)


def _on_kernel(call: Call, bias: Bias, is_silu: bool) -> tuple[Tensor, Tensor]:
    phis = {"bias": bias.of_lag}
    signed = not call.causal
    positions = bias.positions(call)
    networks = tables.networks_for(phis, call) if positions is None else None
    if networks is not None:
        types = tables.unchecked_types(call.keys, "bias", networks)
        return fused.attend.of_networks(call, networks, fused.Settings(types, signed, is_silu))
    table = tables.tabulate_for(phis, call, signed, (call.keys.types,))
    types = call.keys.types_for("bias", num_types=table.coefficients.shape[2])
    operands = fused.Operands(
        table.coefficients,
        types,
        table.unit,
        table.octave_bits,
        table.signed,
        is_silu,
        *far_tiles.limits_for(phis.values(), call),
    )
    if positions is None:
        return fused.attend(call, operands, table.pending)
    coefficients = table.coefficients if table.pending is None else table.pending.recorded()
    for_each_head = native.dense_floats(positions.table.expand(call.inputs.q.shape[1], -1))
    return fused.attend_with_positions(
        call, fused.PositionOperands(coefficients, for_each_head, positions.places, *operands[1:])
    )


backends.register("lag_bias_attention", ("cpu", "triton"), probe.probe(lag_bias_attention))
