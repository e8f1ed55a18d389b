"""The public function `gsm_attention`."""

from typing import Any

from torch import Tensor

from tppkernels.ops.attention.front_end import Call, Request, prepare
from tppkernels.ops.attention.probe import attention_probe
from tppkernels.ops.attention.reference import compute_dtype
from tppkernels.ops.gsm_attention import fused, probe, reference, spectrum
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.runtime import backends, checks, modes
from tppkernels.ops.runtime.autograd import Pending
from tppkernels.ops.timeline.jagged import Rows
from tppkernels.ops.timeline.timeline import Timeline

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
    key_padding_mask: Tensor | None = None,
    next_times: Tensor | None = None,
    causal: bool = False,
    window: int | None = None,
    max_lag: float | None = None,
    mode: str = "product",
    scale: float | None = None,
    dropout_p: float = 0.0,
    backend: str | None = None,
    query_times: Tensor | Timeline | None = None,
    query_frequency: Tensor | None = None,
    query_lengthscale: Tensor | None = None,
    query_weight: Tensor | None = None,
    query_lengths: Tensor | None = None,
    visible: Tensor | None = None,
    return_log_normalizer: bool = False,
) -> Any:  # a Tensor, or a pair of them with `return_log_normalizer`
    """Attention weighted by a generalised spectral mixture kernel of absolute times.

    Each event has `M` components, with a frequency `mu`, a lengthscale `l` and a weight `a`:

        g_ij = sum_m a_im a_jm sqrt(2 l_im l_jm / (l_im^2 + l_jm^2))
                     exp(-(t_i - t_j)^2 / (l_im^2 + l_jm^2)) cos(2 pi (mu_im t_i - mu_jm t_j))
        e_ij = exp(scale * q_i . k_j)
        "product":  out_i = sum_j g_ij e_ij v_j / sum_j |g_ij| e_ij       (0 where the sum is 0)
        "bias":     out_i = sum_j softmax_j(scale * q_i . k_j + g_ij) v_j

    The sums run over the keys that pass every mask: `causal`, `window`, `max_lag` and `visible`.
    Causal self-attention goes by position, so of two events at one time, the second sees the first,
    but the first does not see the second. A causal query from `query_times` sees every key up to
    its time, ties included. Jagged tensors may stand in for all that has an `L` or an `Lq`.

    Args:
        q: `[B, H, Lq, D]`, the queries. `Lq = L` unless `query_times` is given.
        k: `[B, Hk, L, D]`, the keys. `Hk` is `H` or a divisor of it: each head is then shared by
            `H / Hk` neighbouring query heads.
        v: `[B, Hk, L, Dv]`, the values.
        times: `[B, L]`, not decreasing along a sequence. Or a `Timeline`, which stands for `times`,
            `lengths` and `offsets`. Its types are ignored.
        frequency: `[B, L, M]` with `M <= 16`: `mu`, in cycles per unit of time. All heads share it,
            as they do `lengthscale` and `weight`.
        lengthscale: `[B, L, M]`: `l`, in the unit of `times`, and not negative. It is held within
            `[1e-12, 1e15]`.
        weight: `[B, L, M]`: `a`.
        lengths: `[B]`, for right-padded batches. Padding affects nothing, and gives 0.
        offsets: `[S + 1]`, for `S` sequences packed end to end with `B = 1`: their starts, and then
            `L`. It excludes `lengths`, `query_times` and `visible`.
        key_padding_mask: `[B, L]`, True or `-inf` at padding, in any pattern. All that lies there is
            ignored, and it counts for no window. Its queries give 0 in self-attention.
        next_times: `[B, L]`. Query `i` is asked at `next_times[i]`, and sees the keys up to `i`,
            ties or not. It needs `causal=True`. It shows the next event's time, so never feed the
            result to a head that predicts that time.
        causal: whether a query sees only the keys `j <= i`. By default it sees later keys too.
        window: a query sees only keys fewer than this many places away. If causal, these are its
            last `window` keys, itself included. Time and memory are then linear in `L`.
        max_lag: a query sees only keys with `|t_i - t_j| <= max_lag`, in the unit of `times`.
        mode: `"product"` or `"bias"`, as above. In product mode, `|g| < 2^-90` counts as 0.
        scale: the factor of `q_i . k_j`; `1 / sqrt(D)` by default.
        dropout_p: the chance of dropping each attention weight. The mask is seeded from torch's
            generator.
        backend: None for the fastest, or `"reference"`, `"cpu"` or `"triton"`.
        query_times: `[B, Lq]` or a `Timeline`, for queries that are not the keys. A tensor's times
            may come in any order. A window counts from the last key that is not after the query.
            To ask at the next event's time, use `next_times`: here a query would see that event.
        query_frequency: `[B, Lq, M]`: `mu` of those queries. Required with `query_times`. With
            `next_times`, a query has its own event's three parameters unless these are given.
        query_lengthscale: `[B, Lq, M]`: their `l`. Required with `query_times`.
        query_weight: `[B, Lq, M]`: their `a`. Required with `query_times`.
        query_lengths: `[B]`, if those queries are right-padded.
        visible: `[B, Lq]` integers. Each query sees at most this many first keys, whatever `causal`
            says. With `query_times`, a window counts from the last of them.
        return_log_normalizer: whether to also return the log of the denominator of `out_i`. It lets
            attention over two sets of keys be merged.

    Returns:
        `[B, H, Lq, Dv]`, in the dtype of `q`. A query that sees no key gives 0. With
            `return_log_normalizer`, a pair: that, and the log normaliser `[B, H, Lq]`, which has
            no gradient.

    Raises:
        ValueError: for a wrong shape or value. It names the argument, and the place of a bad value.
        TypeError: for an argument of the wrong type or dtype.
        RuntimeError: if the `backend` that was named cannot run the call.

    Examples:
        Two events lie half a cycle apart, so `g` is -1 between them, and 1 from each to itself. The
        first result is `(6 - 2) / 2`.

        >>> q = k = torch.zeros(1, 1, 2, 1)
        >>> v = torch.tensor([6.0, 2.0]).view(1, 1, 2, 1)
        >>> times = torch.tensor([[0.0, 1.0]])
        >>> ones = torch.ones(1, 2, 1)
        >>> out = tk.gsm_attention(
        ...     q, k, v, times, frequency=0.5 * ones, lengthscale=1000 * ones, weight=ones
        ... )
        >>> out.flatten().round(decimals=2)
        tensor([ 2., -2.])
    """
    request = Request(
        q,
        k,
        v,
        times,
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
    call = prepare("gsm_attention", request)
    given = _checked(Spectrum(frequency, lengthscale, weight), call.key_rows, call.keys, None)
    query_parts = (query_frequency, query_lengthscale, query_weight)
    has_query_parts = any(x is not None for x in query_parts)
    if has_query_parts and query_times is None and call.keys.next_times is None:
        raise ValueError("query_frequency, query_lengthscale and query_weight need query_times")
    queries = None if call.queries is call.keys else given
    if has_query_parts or query_times is not None:
        own = Spectrum(*query_parts)  # type: ignore[arg-type]  # the check refuses a None
        queries = _checked(own, call.query_rows, call.queries, given.weight.shape[2])
    keys = Spectrum(*[call.keys.compacted(x) for x in given])
    out, log_normalizer = attend(call, queries, keys, mode)
    return call.result(out, log_normalizer, return_log_normalizer)


def _checked(given: Spectrum, rows: Rows, timeline: Timeline, components: int | None) -> Spectrum:
    """Dense, of the right shapes, and 0 where a `key_padding_mask` says so."""
    names = [timeline.prefix + field for field in Spectrum._fields]
    dense = Spectrum(*[rows.dense(name, x) for name, x in zip(names, given, strict=True)])
    spectrum.check_shapes(dense, timeline, components)
    if timeline.key_padding_mask is None:
        return dense
    return Spectrum(*[timeline.zero_given_padding(x) for x in dense])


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
