"""The public function `gsm_attention`."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.ops import checks
from tppkernels.ops.attention import direct
from tppkernels.ops.attention.inputs import Request, choose_backend, prepare
from tppkernels.ops.attention.op import for_backend, register_attention
from tppkernels.ops.attention.reference import compute_dtype
from tppkernels.ops.gsm_attention import cpu, reference
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.library import register

MAX_COMPONENTS = 16
LENGTHSCALES = (1e-12, 1e15)  # their squares, and the gradients of those, fit float32

fused = register_attention(
    "gsm_attention", "Tensor query_features, Tensor key_features, bool bias", learned=2
)


def _audit(prefix: str, frequency: Tensor, lengthscale: Tensor, weight: Tensor) -> Tensor:
    checks.within(f"{prefix}frequency", frequency, -1e30, 1e30, "must be within 1e30 of 0")
    checks.finite(f"{prefix}lengthscale", lengthscale, low=0)
    checks.within(f"{prefix}weight", weight, -1e9, 1e9, "must be within 1e9 of 0")
    return weight.new_ones(())


# Returns 1 to be multiplied in, since a compiled graph drops an op whose result is unused.
audit = register(
    "audit_spectrum(str prefix, Tensor frequency, Tensor lengthscale, Tensor weight) -> Tensor",
    _audit,
    lambda prefix, frequency, *_: frequency.new_empty(()),
)


def _spectrum(
    prefix: str,
    given: tuple[Any, ...],
    times: Tensor,
    lengths: Tensor | None,
    dtype: torch.dtype,
    components: int | None,
) -> Spectrum:
    parts = []
    for name, x in zip(Spectrum._fields, given, strict=True):
        checks.tensor(
            prefix + name,
            x,
            "floating-point",
            times.device,
            B=times.shape[0],
            L=times.shape[1],
            M=components,
        )
        components = x.shape[2]
        if not 1 <= components <= MAX_COMPONENTS:
            raise ValueError(
                f"{prefix}{name} must have 1 to {MAX_COMPONENTS} components, got {components}"
            )
        parts.append(checks.zero_padding(x.to(dtype), lengths))
    one = audit(prefix, *(x.detach() for x in parts))
    return Spectrum(parts[0], parts[1].clamp(*LENGTHSCALES), parts[2] * one)


def _features(spectrum: Spectrum, times: Tensor) -> Tensor:
    """[B, L, 3 M]. With c + i s = a sqrt(sqrt(2) l) exp(i phase) and w = l^2, a component of g is

    (c_i c_j + s_i s_j) exp(-lag^2 / (w_i + w_j)) / sqrt(w_i + w_j).
    """
    phase, scale = spectrum.phase(times), spectrum.lengthscale
    size = spectrum.weight * (2**0.5 * scale).sqrt()
    return torch.stack([size * phase.cos(), size * phase.sin(), scale * scale], -1).flatten(2)


def gsm_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    times: Tensor,
    frequency: Tensor,
    lengthscale: Tensor,
    weight: Tensor,
    *,
    lengths: Tensor | None = None,
    causal: bool = False,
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
        q, k, v: [B, H, L, D]. times: [B, L], not decreasing.
        frequency, lengthscale, weight: mu, l and a, each [B, L, M] with M <= 16, shared by the
            heads. l is held within [1e-12, 1e15]. In product mode, |g| < 2^-90 counts as 0.
        query_times, query_frequency, query_lengthscale, query_weight: for cross-attention.
        The rest is as in `hawkes_attention`.

    Returns:
        [B, H, Lq, D], in the dtype of q.
    """
    checks.choice("mode", mode, ("product", "bias"))
    own = (query_frequency, query_lengthscale, query_weight)
    if query_times is None and any(x is not None for x in own):
        raise ValueError("query_frequency, query_lengthscale and query_weight need query_times")
    masks = (lengths, query_times, query_lengths, visible, causal)
    request = Request(q, k, v, times, *masks, scale, dropout_p)
    if direct.serves("gsm_attention", q, backend):
        spectra = (frequency, lengthscale, weight, *(() if query_times is None else own))
        result = direct.attempt(cpu.begin, request, return_log_normalizer, spectra, mode == "bias")
        if result is not None:
            return result

    inputs, _ = prepare(request)
    dtype = compute_dtype(inputs)
    queries = keys = _spectrum(
        "", (frequency, lengthscale, weight), inputs.key_times, lengths, dtype, None
    )
    if query_times is not None:
        queries = _spectrum(
            "query_", own, inputs.query_times, query_lengths, dtype, weight.shape[2]
        )
    backend = choose_backend("gsm_attention", backend, inputs)
    if backend == "reference":
        with torch.autocast(q.device.type, enabled=False):
            out, log_normalizer = reference.gsm_attention(inputs, queries, keys, mode == "bias")
    else:
        of_keys = _features(keys, inputs.key_times)
        of_queries = of_keys if query_times is None else _features(queries, inputs.query_times)
        out, log_normalizer = fused(
            backend, *for_backend(inputs, backend), of_queries, of_keys, mode == "bias"
        )
    out = out.to(inputs.q.dtype)
    return (out, log_normalizer) if return_log_normalizer else out
