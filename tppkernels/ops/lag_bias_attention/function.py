"""The public function `lag_bias_attention`."""

from typing import Any

from torch import Tensor

from tppkernels.ops.attention.front_end import Call, Request
from tppkernels.ops.attention.probe import attention_probe
from tppkernels.ops.lag_bias_attention import fused, probe, reference
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime import backends, checks, modes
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
    lengths: Tensor | None = None,
    offsets: Tensor | None = None,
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
    its time, ties included.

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
        lengths: `[B]`, for right-padded batches. Padding affects nothing, and gives 0.
        offsets: `[S + 1]`, for `S` sequences packed end to end with `B = 1`: their starts, and then
            `L`. It excludes `lengths`, `query_times` and `visible`.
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
    call = tables.prepare_for("lag_bias_attention", request, {"bias": bias})
    if call.backend == "reference":
        out, log_normalizer = _on_reference(call, bias, is_silu)
    else:
        out, log_normalizer = _on_kernel(call, bias, is_silu, signed=not causal)
    return call.result(out, log_normalizer, return_log_normalizer)


def _on_reference(call: Call, bias: Phi, is_silu: bool) -> tuple[Tensor, Tensor]:
    types = call.keys.types_for("bias", tables.count_types({"bias": bias}, call))
    with modes.full_precision(call.inputs.q.device):
        return reference.lag_bias_attention(call.inputs, types, bias, is_silu)


def _on_kernel(call: Call, bias: Phi, is_silu: bool, signed: bool) -> tuple[Tensor, Tensor]:
    networks = tables.networks_for({"bias": bias}, call)
    if networks is not None:
        types = tables.unchecked_types(call.keys, "bias", networks)
        return fused.attend.of_networks(call, networks, fused.Settings(types, signed, is_silu))
    table = tables.tabulate_for({"bias": bias}, call, signed, (call.keys.types,))
    types = call.keys.types_for("bias", num_types=table.coefficients.shape[2])
    operands = fused.Operands(
        table.coefficients,
        types,
        table.unit,
        table.octave_bits,
        table.signed,
        is_silu,
        *far_tiles.limits_for([bias], call),
    )
    return fused.attend(call, operands, table.pending)


backends.register(
    "lag_bias_attention", ("cpu", "triton"), attention_probe(lag_bias_attention, probe.extras)
)
