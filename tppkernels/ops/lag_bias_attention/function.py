"""The public function `lag_bias_attention`."""

from typing import Any

from torch import Tensor

from tppkernels.ops.attention import tables
from tppkernels.ops.attention.front_end import Call, Request
from tppkernels.ops.attention.probe import attention_probe
from tppkernels.ops.attention.timeline import Timeline
from tppkernels.ops.lag_bias_attention import fused, probe, reference
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime import backends, checks, modes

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
    query_times: Tensor | None = None,
    query_lengths: Tensor | None = None,
    visible: Tensor | None = None,
    return_log_normalizer: bool = False,
) -> Any:
    """Attention with a learned bias of the lag and the key's type, as recommenders use it.

        score_ij = scale * (q_i . k_j) + bias[c_j](t_i - t_j)
        "softmax":  out_i = sum_j softmax_j(score_ij) v_j
        "silu":     out_i = sum_j silu(score_ij) v_j

    Args:
        q, k, v: [B, H, L, D]. v may have its own D, and k and v fewer heads.
        times: [B, L], not decreasing, or a `Timeline`.
        types: [B, L] integers c in [0, K), or None when K = 1.
        bias: a differentiable callable, lags [n] -> [H or 1, K, n], or a table from `tabulate`.
            It must be continuous, as it is read from cubic pieces.
        activation: "softmax", or "silu", which is not normalised and has no log normaliser.
        The rest is as in `hawkes_attention`. Queries have no types.

    Returns:
        [B, H, Lq, D], in the dtype of q. A query that sees no key gives 0.

    Raises:
        ValueError, TypeError: with the name of the argument, and the place of a bad value.
        RuntimeError: if a named `backend` cannot serve the call.

    Example:
        out = tk.lag_bias_attention(q, k, v, times, None, tk.LagKernel(1, 2), activation="silu")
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
        table.coefficients, types, table.unit, table.octave_bits, table.signed, is_silu
    )
    return fused.attend(call, operands, table.pending)


backends.register(
    "lag_bias_attention", ("cpu", "triton"), attention_probe(lag_bias_attention, probe.extras)
)
