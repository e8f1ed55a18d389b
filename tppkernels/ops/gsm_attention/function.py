"""The public function `gsm_attention`."""

from typing import Any

from torch import Tensor

from tppkernels.ops.attention.front_end import Call, Request, prepare
from tppkernels.ops.attention.probe import attention_probe
from tppkernels.ops.attention.reference import compute_dtype
from tppkernels.ops.attention.timeline import Timeline
from tppkernels.ops.gsm_attention import fused, probe, reference, spectrum
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.runtime import backends, checks, modes
from tppkernels.ops.runtime.autograd import Pending

MODES = ("product", "bias")


def gsm_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    times: Tensor | Timeline,
    frequency: Tensor,
    lengthscale: Tensor,
    weight: Tensor,
    *,
    lengths: Tensor | None = None,
    offsets: Tensor | None = None,
    causal: bool = False,
    window: int | None = None,
    max_lag: float | None = None,
    mode: str = "product",
    scale: float | None = None,
    dropout_p: float = 0.0,
    backend: str | None = None,
    query_times: Tensor | None = None,
    query_frequency: Tensor | None = None,
    query_lengthscale: Tensor | None = None,
    query_weight: Tensor | None = None,
    query_lengths: Tensor | None = None,
    visible: Tensor | None = None,
    return_log_normalizer: bool = False,
) -> Any:
    """Attention weighted by a generalised spectral mixture kernel of absolute times.

        g_ij = sum_m a_im a_jm sqrt(2 l_im l_jm / (l_im^2 + l_jm^2))
                     exp(-(t_i - t_j)^2 / (l_im^2 + l_jm^2)) cos(2 pi (mu_im t_i - mu_jm t_j))
        e_ij = exp(scale * q_i . k_j)
        "product":  out_i = sum_j g_ij e_ij v_j / sum_j |g_ij| e_ij       (0 where the sum is 0)
        "bias":     out_i = sum_j softmax_j(scale * q_i . k_j + g_ij) v_j

    Args:
        q, k, v: [B, H, L, D]. v may have its own D, and k and v fewer heads.
        times: [B, L], not decreasing, or a `Timeline`, whose types are ignored.
        frequency, lengthscale, weight: mu, l and a, each [B, L, M] with M <= 16, shared by the
            heads. l is held within [1e-12, 1e15]. In product mode, |g| < 2^-90 counts as 0.
        query_times, query_frequency, query_lengthscale, query_weight: for cross-attention.
        The rest is as in `hawkes_attention`.

    Returns:
        [B, H, Lq, D], in the dtype of q. A query that sees no key gives 0.

    Raises:
        ValueError, TypeError: with the name of the argument, and the place of a bad value.
        RuntimeError: if a named `backend` cannot serve the call.

    Example:
        out = tk.gsm_attention(q, k, v, times, *torch.rand(3, batch, length, 4))
    """
    keys = Spectrum(frequency, lengthscale, weight)
    query_parts = (query_frequency, query_lengthscale, query_weight)
    if query_times is None and any(x is not None for x in query_parts):
        raise ValueError("query_frequency, query_lengthscale and query_weight need query_times")
    request = Request(
        q,
        k,
        v,
        times,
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
    call = prepare("gsm_attention", request)
    spectrum.check_shapes(keys, call.keys, components=None)
    queries = None
    if query_times is not None:
        queries = Spectrum(*query_parts)  # type: ignore[arg-type]  # the check refuses a None
        spectrum.check_shapes(queries, call.queries, components=weight.shape[2])
    out, log_normalizer = attend(call, queries, keys, mode)
    return call.result(out, log_normalizer, return_log_normalizer)


def attend(
    call: Call, queries: Spectrum | None, keys: Spectrum, mode: str
) -> tuple[Tensor, Tensor]:
    """The result and its log normaliser. `queries` is None in self-attention."""
    checks.choice("mode", mode, MODES)
    is_bias = mode == "bias"
    if call.backend == "reference":
        return _on_reference(call, queries, keys, is_bias)
    inputs = call.inputs
    features = spectrum.features(keys, call.keys, inputs.key_times, call)
    if queries is None and isinstance(features, Pending):
        operands = fused.Operands(features.value, features.value, is_bias)
        return fused.attend(call, operands, pending=features)
    query_features = key_features = _recorded(features)
    if queries is not None:
        features = spectrum.features(queries, call.queries, inputs.query_times, call)
        query_features = _recorded(features)
    return fused.attend(call, fused.Operands(query_features, key_features, is_bias))


def _recorded(features: Tensor | Pending) -> Tensor:
    return features.recorded() if isinstance(features, Pending) else features


def _on_reference(
    call: Call, queries: Spectrum | None, keys: Spectrum, is_bias: bool
) -> tuple[Tensor, Tensor]:
    inputs = call.inputs
    dtype = compute_dtype(inputs)
    keys = spectrum.cleaned(keys, call.keys, dtype)
    queries = keys if queries is None else spectrum.cleaned(queries, call.queries, dtype)
    with modes.full_precision(inputs.q.device):
        g = reference.kernel(inputs.query_times, queries, inputs.key_times, keys)
        return reference.attend(inputs, g, is_bias)


backends.register("gsm_attention", ("cpu", "triton"), attention_probe(gsm_attention, probe.extras))
