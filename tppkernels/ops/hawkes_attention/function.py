"""The public function `hawkes_attention`."""

from typing import Any

from torch import Tensor

from tppkernels.ops.attention import tables
from tppkernels.ops.attention.front_end import Call, Request
from tppkernels.ops.attention.probe import attention_probe
from tppkernels.ops.attention.timeline import Timeline
from tppkernels.ops.hawkes_attention import fused, probe, reference
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime import backends, modes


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
    causal: bool = True,
    window: int | None = None,
    max_lag: float | None = None,
    scale: float | None = None,
    dropout_p: float = 0.0,
    backend: str | None = None,
    query_times: Tensor | None = None,
    query_types: Tensor | None = None,
    query_lengths: Tensor | None = None,
    visible: Tensor | None = None,
    key_phi: Phi | None = None,
    value_phi: Phi | None = None,
    return_log_normalizer: bool = False,
) -> Any:
    """Attention whose scores and values are scaled by a kernel of the lag d = t_i - t_j.

        score_ij = scale * (q_i . k_j) * phi[c_i](d) * phi[c_j](d)
        out_i    = sum_j softmax_j(score_ij) * phi[c_j](d) * v_j

    Args:
        q, k, v: [B, H, L, D]. v may have its own D. k and v may have fewer heads, a divisor of H:
            each then serves that many neighbouring query heads.
        times: [B, L], not decreasing. Lags are taken in float64. Or a `Timeline`, which stands for
            times, types, lengths and offsets.
        types: [B, L] integers c in [0, K), or None when K = 1.
        phi: a differentiable callable, lags [n] -> [H or 1, K, n], or a table from `tabulate`.
        lengths: [B], for right-padded batches. Padding affects nothing and gives 0.
        offsets: [S + 1], for S sequences packed end to end with B = 1: their starts, and then L.
        causal: keys j <= i by position, so tied times are fine. If False, lags are signed.
        window: a query sees only keys under this many places away. If causal, these are its last
            `window` keys, itself included. Time and memory are then linear in L.
        max_lag: a query sees only keys with |d| <= max_lag.
        scale: 1 / sqrt(D) by default.
        dropout_p: drops attention weights, with a mask seeded from torch's generator.
        backend: None for the fastest, or "reference", "cpu" or "triton".
        query_times, query_types, query_lengths: [B, Lq], [B, Lq] and [B], for queries that are
            not the keys. They may come in any order. If causal, each sees the keys up to its time.
            A window counts from the last of those keys.
        visible: [B, Lq]. Each query sees at most this many first keys, whatever `causal` says.
            With `query_times`, a window counts from the last of them.
        key_phi, value_phi: separate kernels for phi[c_j] in the score and in the sum.
            The key kernel defaults to `phi`, and the value kernel to the key kernel.
        return_log_normalizer: also return log sum_j exp(score_ij), [B, H, Lq], without gradient.
            It lets attention over two sets of keys be merged.

    Returns:
        [B, H, Lq, D], in the dtype of q. A query that sees no key gives 0.

    Raises:
        ValueError, TypeError: with the name of the argument, and the place of a bad value.
        RuntimeError: if a named `backend` cannot serve the call.

    Example:
        out = tk.hawkes_attention(q, k, v, times, types, tk.LagKernel(5, 2), window=256)
    """
    if key_phi is None and value_phi is None:
        phis = {"phi": phi}
    else:
        key_phi = phi if key_phi is None else key_phi
        value_phi = key_phi if value_phi is None else value_phi
        phis = {"phi": phi, "key_phi": key_phi, "value_phi": value_phi}
    request = Request(
        q,
        k,
        v,
        times,
        types,
        lengths=lengths,
        offsets=offsets,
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
    call = tables.prepare_for("hawkes_attention", request, phis)
    if call.backend == "reference":
        out, log_normalizer = _on_reference(call, phis)
    else:
        out, log_normalizer = _on_kernel(call, phis, signed=not causal)
    return call.result(out, log_normalizer, return_log_normalizer)


def _on_reference(call: Call, phis: dict[str, Phi]) -> tuple[Tensor, Tensor]:
    query_types, key_types = _types(call, num_types=tables.count_types(phis, call))
    with modes.full_precision(call.inputs.q.device):
        return reference.hawkes_attention(call.inputs, query_types, key_types, list(phis.values()))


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
        table.coefficients, query_types, key_types, table.unit, table.octave_bits, table.signed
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
