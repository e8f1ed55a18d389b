"""The public function `hawkes_attention`."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.ops import checks
from tppkernels.ops.attention import direct
from tppkernels.ops.attention.inputs import MAX_LAG, Request, choose_backend, prepare
from tppkernels.ops.attention.op import for_backend, register_attention
from tppkernels.ops.attention.reference import compute_dtype
from tppkernels.ops.hawkes_attention import cpu, reference
from tppkernels.ops.hawkes_attention.phi import Phi, check_heads, count_types
from tppkernels.ops.hawkes_attention.table import STATIC_MAX_LAG, LagTable, table_of

fused = register_attention(
    "hawkes_attention",
    "Tensor table, Tensor query_types, Tensor key_types, float unit, int octave_bits, bool signed",
    learned=1,
)


def _lag_limit(phis: dict[str, Phi], causal: bool) -> float:
    limit = STATIC_MAX_LAG if torch.compiler.is_compiling() else MAX_LAG
    for name, phi in phis.items():
        if isinstance(phi, LagTable):
            if not causal and not phi.signed:
                raise ValueError(f"causal=False needs {name} = tabulate(..., signed=True)")
            limit = min(limit, phi.max_lag * (1 + 1e-6))  # max_lag may have been a float32
    return limit


def _types(name: str, types: Tensor | None, like: Tensor, lengths: Tensor | None, k: int) -> Tensor:
    if types is None:
        if k != 1:
            raise ValueError(f"{name} is None, but phi has {k} types")
        return torch.zeros_like(like, dtype=torch.int32)
    checks.tensor(name, types, "integer", like.device, B=like.shape[0], L=like.shape[1])
    return checks.clean_types(name, types, lengths, k)


def hawkes_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    times: Tensor,
    types: Tensor | None,
    phi: Phi,
    *,
    lengths: Tensor | None = None,
    causal: bool = True,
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
        q, k, v: [B, H, L, D]. v may have its own D.
        times: [B, L], not decreasing. Lags are taken in float64.
        types: [B, L] integers c in [0, K), or None when K = 1.
        phi: a differentiable callable, lags [n] -> [H or 1, K, n], or a table from `tabulate`.
        lengths: [B], for right-padded batches. Padding affects nothing and gives 0.
        causal: keys j <= i by position, so tied times are fine. If False, lags are signed.
        scale: 1 / sqrt(D) by default.
        dropout_p: drops attention weights, with a mask seeded from torch's generator.
        backend: None for the fastest, or "reference", "cpu" or "triton".
        query_times, query_types, query_lengths: [B, Lq], [B, Lq] and [B], for queries that are
            not the keys. They may come in any order. If causal, each sees the keys up to its time.
        visible: [B, Lq]. Each query sees this many first keys instead; with none it gives 0.
        key_phi, value_phi: separate kernels for phi[c_j] in the score and in the sum.
            The key kernel defaults to `phi`, and the value kernel to the key kernel.
        return_log_normalizer: also return log sum_j exp(score_ij), [B, H, Lq], without gradient.
            It lets attention over two sets of keys be merged.

    Returns:
        [B, H, Lq, D], in the dtype of q.
    """
    phis = {"phi": phi}
    if key_phi is not None or value_phi is not None:
        phis["key_phi"] = phi if key_phi is None else key_phi
        phis["value_phi"] = phis["key_phi"] if value_phi is None else value_phi
    if query_times is None and query_types is not None:
        raise ValueError("query_types needs query_times")
    masks = (lengths, query_times, query_lengths, visible, causal)
    request = Request(q, k, v, times, *masks, scale, dropout_p, _lag_limit(phis, causal))
    if direct.serves("hawkes_attention", q, backend):
        result = direct.attempt(cpu.begin, request, return_log_normalizer, types, query_types, phis)
        if result is not None:
            return result

    inputs, max_lag = prepare(request)
    heads, device = q.shape[1], q.device
    backend = choose_backend("hawkes_attention", backend, inputs)

    if backend == "reference":
        num_types = count_types(phis, heads, q.new_zeros(1, dtype=compute_dtype(inputs)))
    else:
        table = table_of(phis, max_lag, not causal, device)
        if table.coefficients.device != device:
            raise ValueError(f"phi must be on {device}, got {table.coefficients.device}")
        check_heads("phi", table.coefficients.shape[1], heads)
        num_types = table.coefficients.shape[2]

    key_types = _types("types", types, inputs.key_times, lengths, num_types)
    own_types = key_types
    if query_times is not None:
        own_types = _types("query_types", query_types, inputs.query_times, query_lengths, num_types)

    if backend == "reference":
        with torch.autocast(device.type, enabled=False):
            out, log_normalizer = reference.hawkes_attention(inputs, own_types, key_types, phis)
    else:
        out, log_normalizer = fused(
            backend,
            *for_backend(inputs, backend),
            table.coefficients.expand(-1, heads, -1, -1, -1),
            own_types,
            key_types,
            table.unit,
            table.octave_bits,
            table.signed,
        )
    out = out.to(inputs.q.dtype)
    return (out, log_normalizer) if return_log_normalizer else out
