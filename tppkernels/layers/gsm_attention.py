"""GSM kernel attention as a drop-in layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tppkernels.layers import time_scale as scales
from tppkernels.layers.cache import Cache
from tppkernels.layers.event_attention import EventAttention
from tppkernels.layers.full_precision import FullPrecisionBuffers, buffer_dtype
from tppkernels.layers.gsm_factor import FORMS, Factor
from tppkernels.ops.attention.front_end import MAX_LAG, Request, prepare
from tppkernels.ops.attention.layout import Events, largest, sequence_bounds
from tppkernels.ops.attention.timeline import Timeline, as_timeline
from tppkernels.ops.gsm_attention import function, reference
from tppkernels.ops.gsm_attention.reference import LENGTHSCALES, Spectrum
from tppkernels.ops.gsm_attention.spectrum import MAX_COMPONENTS
from tppkernels.ops.runtime import checks, modes


class GSMAttention(EventAttention, FullPrecisionBuffers):
    """Multi-head attention under a learned non-stationary kernel. See `gsm_attention`.

    Times become (t - time_origin) / time_scale. Two-layer networks of that time give the kernel's
    three parameters.

    Args:
        d_model, num_heads: the width of x, and the number of query heads.
        components: M, at most 16.
        mode: "product" or "bias".
        width, activation: of the networks. "relu" is the paper's, and can die.
        frequency, lengthscale, weight: each "varying", "constant" or "removed".
        stationary: makes the varying ones constant.
        time_scale: by default, the longest span in the first batch that has one; under DDP, in the
            first batch of any rank. It is saved with the weights.
        time_origin: by default, each sequence's first key.
        max_lag: in the unit of the times as they are given.
        The rest is as in `HawkesAttention`.

    Example:
        layer = tk.GSMAttention(64, num_heads=4)
        x = x + layer(x, times, lengths)
    """

    time_scale: Tensor
    # The defaults serve layers that were pickled whole without them.
    _given_scale = 0.0
    _scale_is_set = False  # spares reading the buffer on a GPU, or in a traced graph

    def __init__(
        self,
        d_model: int,
        num_heads: int,
        components: int = 4,
        *,
        head_dim: int | None = None,
        num_kv_heads: int | None = None,
        dropout: float = 0.0,
        bias: bool = True,
        causal: bool = False,
        window: int | None = None,
        max_lag: float | None = None,
        mode: str = "product",
        width: int = 16,
        activation: str = "softplus",
        stationary: bool = False,
        frequency: str = "varying",
        lengthscale: str = "varying",
        weight: str = "varying",
        time_scale: float | None = None,
        time_origin: float | None = None,
        backend: str | None = None,
    ) -> None:
        super().__init__(d_model, num_heads, head_dim, dropout, bias, num_kv_heads)
        checks.count("components", components, 1, MAX_COMPONENTS)
        checks.count("width", width)
        checks.number("time_scale", 1 if time_scale is None else time_scale, 1e-30, 1e30)
        checks.number("time_origin", time_origin or 0)
        checks.choice("mode", mode, function.MODES)
        checks.choice("activation", activation, ("softplus", "relu"))
        self._set_mask(causal, window, max_lag)
        self.mode = mode
        self.time_origin = time_origin
        self.backend = backend
        self._given_scale = float(time_scale or 0)
        self.register_buffer("time_scale", torch.empty((), dtype=buffer_dtype()))
        self.reset_parameters()

        self.factors = nn.ModuleDict()
        forms = {"frequency": frequency, "lengthscale": lengthscale, "weight": weight}
        for name, form in forms.items():
            checks.choice(name, form, FORMS)
            form = "constant" if stationary and form == "varying" else form
            start = _first_values(name, components, is_removed=form == "removed")
            self.factors[name] = Factor(form, start, width, activation == "relu")

    def reset_parameters(self) -> None:
        """Forgets a time scale that came from data. The submodules reset their own parameters."""
        self.time_scale.fill_(self._given_scale)
        self._scale_is_set = self._given_scale > 0

    def forward(
        self,
        x: Tensor,
        times: Tensor | Timeline,
        lengths: Tensor | None = None,
        *,
        offsets: Tensor | None = None,
        cache: Cache | None = None,
        memory: Tensor | None = None,
        memory_times: Tensor | Timeline | None = None,
        memory_lengths: Tensor | None = None,
    ) -> Tensor:
        """As `HawkesAttention.forward`, without types.

        For cross-attention, pass the keys' `memory` [B, Lk, d_model] and `memory_times`.
        """
        if memory is None and memory_times is None:
            return self._self_attention(x, times, None, lengths, offsets, cache)
        if memory is None or memory_times is None:
            raise ValueError("memory and memory_times go together")
        query_padding = times if isinstance(times, Timeline) else lengths
        if isinstance(times, Timeline):
            offsets = as_timeline(times, None, lengths, offsets).offsets
        if offsets is not None or cache is not None:
            raise ValueError("offsets and cache serve self-attention, without memory")
        q, _, _ = self.split(x, query_padding)
        padding = memory_times if isinstance(memory_times, Timeline) else memory_lengths
        _, k, v = self.split(memory, padding)
        heads = self.attend(
            q, k, v, memory_times, lengths=memory_lengths, query_times=times, query_lengths=lengths
        )
        return self.merge(heads, query_padding)

    def attend(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        times: Tensor | Timeline,
        *,
        return_log_normalizer: bool = False,
        **options: Any,
    ) -> Any:
        """The op with this layer's networks and settings; `options` add to them or override."""
        settings = {"mode": self.mode, **self._settings(), **options}
        mode = settings.pop("mode")
        # The masks are found on the times as they were given.
        request = Request(q, k, v, times, **settings)
        lag_limit = MAX_LAG * (self._given_scale or 1)
        call = prepare("gsm_attention", request, lag_limit, needs_reach=False)
        origin = self._origin(call.keys.events)
        query_times = key_times = self._normalise(call.keys.events, origin)
        query_spectrum = None
        if call.queries is not call.keys:
            query_times = self._normalise(call.queries.events, origin)
            query_spectrum = self.spectrum(query_times)
        inputs = call.inputs._replace(query_times=query_times, key_times=key_times)
        call = call._replace(inputs=inputs)
        results = function.attend(call, query_spectrum, self.spectrum(key_times), mode)
        return call.result(*results, return_log_normalizer)

    def spectrum(self, times: Tensor) -> Spectrum:
        """The three parameters [B, L, M] at normalised times [B, L]."""
        x = times.asinh().to(self.qkv.weight.dtype)[..., None]
        with modes.full_precision(times.device):
            frequency, lengthscale, weight = (factor(x) for factor in self.factors.values())
        return Spectrum(frequency, lengthscale + 1e-6, weight)

    def kernel(self, times: Tensor) -> Tensor:
        """g [B, L, L] between the times [B, L], for plots."""
        checks.tensor("times", times, "real", None, B=None, L=None)
        events = Events(checks.clean_times("times", times, None, ordered=False))
        times = self._normalise(events, self._origin(events))
        spectrum = self.spectrum(times)
        return reference.kernel(times, spectrum, times, spectrum)

    def _attend_events(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        times: Tensor | Timeline,
        types: Tensor | None,
        **options: Any,
    ) -> Tensor:
        return self.attend(q, k, v, times, **options)

    def _origin(self, keys: Events) -> Tensor | float:
        if self.time_origin is not None:
            return self.time_origin
        if keys.times.shape[1] == 0:
            return 0.0
        if keys.offsets is None:
            return keys.times[:, :1]
        return keys.times.gather(1, sequence_bounds(keys)[0])

    def _normalise(self, events: Events, origin: Tensor | float) -> Tensor:
        times = checks.zero_padding(events.times - origin, events.lengths)
        return times / self._settled_scale(times)

    def _settled_scale(self, times: Tensor) -> Tensor:
        """The time scale. If it is unset, this sets it to the span of `times`."""
        scale = self.time_scale
        is_eager = modes.is_eager(scale)
        if is_eager and scale.is_cpu:
            self._scale_is_set = 0 < scale.item() < math.inf
            if self._scale_is_set:
                return scale
        span = largest(times.detach().abs()).clamp(max=1e30)
        if not self._scale_is_set:
            scale = scales.settle(scale, span)
            if is_eager:
                self._scale_is_set = bool(scales.is_set(scale))
        # It is still unset if the times have no span, or if `functional_call` swapped the buffer.
        return torch.where(scales.is_set(scale), scale, torch.where(span > 0, span, 1).to(scale))

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        is_readable = modes.is_eager(self.time_scale)
        self._scale_is_set = is_readable and bool(scales.is_set(self.time_scale))


def _first_values(name: str, components: int, is_removed: bool) -> Tensor:
    """[M]: from a slow, wide component to fast, narrow and weaker ones."""
    rank = torch.linspace(0, 1, components, dtype=buffer_dtype(), device="cpu")
    if is_removed:
        neutral = {"frequency": 0.0, "lengthscale": LENGTHSCALES[1], "weight": components**-0.5}
        return torch.full_like(rank, neutral[name])
    return {"frequency": 0.1 * 80**rank, "lengthscale": 0.1**rank, "weight": 0.5**rank}[name]
