"""GSM kernel attention as a drop-in layer."""

import math
from typing import Any, cast

import torch
from torch import Tensor, nn

from tppkernels.layers import time_scale as scales
from tppkernels.layers.cache import Cache
from tppkernels.layers.event_attention import EventAttention, Rotary
from tppkernels.layers.full_precision import FullPrecisionBuffers, buffer_dtype
from tppkernels.layers.gsm_factor import FORMS, LEAST_LENGTHSCALE, Factor
from tppkernels.layers.gsm_step import TIME_SCALES, GsmStep, is_as_built
from tppkernels.layers.stream import Stream, with_memory
from tppkernels.ops.attention.front_end import MAX_LAG, Request, prepare
from tppkernels.ops.gsm_attention import function, reference
from tppkernels.ops.gsm_attention.reference import LENGTHSCALES, Spectrum
from tppkernels.ops.gsm_attention.spectrum import MAX_COMPONENTS
from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.timeline.layout import Events, largest, of_first_keys, sequence_bounds
from tppkernels.ops.timeline.timeline import Timeline


class GSMAttention(EventAttention, FullPrecisionBuffers):
    """Multi-head attention under a learned non-stationary kernel. See `gsm_attention`.

    Times become `(t - time_origin) / time_scale`. Two-layer networks of that time give the kernel's
    three parameters. Unlike the other layers, it is not causal by default.

    Args:
        d_model: the width of the input and of the output.
        num_heads: H, the number of query heads.
        components: M, the size of the kernel's mixture. At most 16.
        head_dim: D, the channels of each head. By default, `d_model / num_heads`.
        num_kv_heads: the heads of keys and values, a divisor of `num_heads`. By default, as many.
        dropout: the chance of dropping an attention weight, in training.
        bias: whether the linear maps have one.
        causal: whether an event sees only itself and the events before it.
        window: an event sees only events under this many places away.
        max_lag: an event sees only events at most this far away, in the unit of the times as
            they are given.
        mode: "product" multiplies the attention weights by the kernel, and "bias" adds it to the
            scores.
        width: the hidden units of each network.
        activation: of the networks: "softplus", or the paper's "relu", which can die at zero.
        stationary: makes each parameter that is "varying" constant.
        frequency: "varying" with time, "constant" but learned, or "removed" from the kernel.
        lengthscale: "varying", "constant" or "removed".
        weight: "varying", "constant" or "removed".
        time_scale: by default, the longest span in the first batch that has one; under DDP, in the
            first batch of any rank. It is saved with the weights.
        time_origin: by default, each sequence's first key.
        rotary: a function or module that turns queries and keys, as rotary embeddings do. It is
            given `[B, heads, L, D]`, the events' positions `[B, L]` and their times `[B, L]`.
        backend: None for the fastest, or "reference", "cpu" or "triton".
        device: of the parameters.
        dtype: of the parameters.

    Raises:
        TypeError: if an argument has the wrong type.
        ValueError: if it is out of range, or the heads do not divide as they must.

    Examples:
        The first batch sets the time scale:

        >>> layer = tk.GSMAttention(8, num_heads=2)
        >>> out = layer(torch.randn(1, 3, 8), torch.tensor([[10.0, 12.0, 30.0]]))
        >>> out.shape, layer.time_scale.item()
        (torch.Size([1, 3, 8]), 20.0)
    """

    time_scale: Tensor
    # The defaults are for layers that were pickled whole without them.
    _given_scale = 0.0  # 0 if the scale is to come from the data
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
        rotary: Rotary | None = None,
        backend: str | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(d_model, num_heads, head_dim, dropout, bias, num_kv_heads, device, dtype)
        checks.count("components", components, 1, MAX_COMPONENTS)
        checks.count("width", width)
        checks.number("time_scale", 1 if time_scale is None else time_scale, 1e-30, 1e30)
        checks.number("time_origin", time_origin or 0)
        checks.choice("mode", mode, function.MODES)
        checks.choice("activation", activation, ("softplus", "relu"))
        self._set_mask(causal, window, max_lag)
        self._set_rotary(rotary)
        self.mode = mode
        self.time_origin = time_origin
        self.backend = backend
        self._given_scale = float(time_scale or 0)
        scale_dtype = torch.promote_types(dtype or buffer_dtype(), torch.float32)
        self.register_buffer("time_scale", torch.empty((), device=device, dtype=scale_dtype))
        self.reset_parameters()

        self.factors = nn.ModuleDict()
        forms = {"frequency": frequency, "lengthscale": lengthscale, "weight": weight}
        for name, form in forms.items():
            checks.choice(name, form, FORMS)
            if stationary and form == "varying":
                form = "constant"
            start = _first_values(name, components, is_removed=form == "removed")
            self.factors[name] = Factor(form, start, width, relu=activation == "relu")
        if device is not None or dtype is not None:
            self.factors.to(device=device, dtype=dtype)

    def reset_parameters(self) -> None:
        """Forgets a time scale that came from data. The submodules reset their own parameters.

        Examples:
            >>> layer = tk.GSMAttention(8, num_heads=2)
            >>> out = layer(torch.randn(1, 2, 8), torch.tensor([[0.0, 20.0]]))
            >>> layer.reset_parameters()
            >>> out = layer(torch.randn(1, 2, 8), torch.tensor([[0.0, 5.0]]))
            >>> layer.time_scale.item()
            5.0
        """
        self.time_scale.fill_(self._given_scale)
        self._scale_is_set = self._given_scale > 0

    def forward(
        self,
        x: Tensor,
        times: Tensor | Timeline,
        lengths: Tensor | None = None,
        *,
        offsets: Tensor | None = None,
        key_padding_mask: Tensor | None = None,
        next_times: Tensor | None = None,
        cache: Cache | None = None,
        store: bool = True,
        memory: Tensor | None = None,
        memory_times: Tensor | Timeline | None = None,
        memory_lengths: Tensor | None = None,
        need_weights: bool = False,
    ) -> Any:  # a Tensor, or a pair of them with `need_weights`
        """Attends from each event to the events that it may see.

        Args:
            x: `[B, L, d_model]`, one vector for each event. If it is jagged, so are its times and
                the result.
            times: `[B, L]`, not decreasing. Or a `Timeline`, which stands for the times, types,
                lengths and offsets.
            lengths: `[B]`, for a right-padded batch.
            offsets: `[S + 1]`, for S sequences packed end to end with B = 1: their starts, and then L.
            key_padding_mask: `[B, L]`, True or `-inf` at padding, in any pattern. With `memory`, it
                is that of the memory.
            next_times: `[B, L]`, for a causal layer. Query `i` is asked at `next_times[i]`, and sees
                the events up to `i`. Never feed the result to a head that predicts that time.
            cache: a `Cache`, for a causal layer. These events follow those that it holds, and are
                added to it.
            store: False leaves the cache as it was, so that the same events can be asked again.
            memory: `[B, Lk, d_model]`, for cross-attention: the keys and values come from it, and
                the queries from `x`. A causal layer sees it up to each query's time. It excludes
                `offsets` and `cache`.
            memory_times: `[B, Lk]`, or a `Timeline`. It must come with `memory`.
            memory_lengths: `[B]`, if `memory` is right-padded.
            need_weights: whether to also return the weight of each value, `[B, H, L, keys]`.

        Returns:
            `[B, L, d_model]`, with 0 in the padding. With `need_weights`, a pair of that and the
                weights.

        Raises:
            TypeError: if an argument has the wrong type or dtype.
            ValueError: if a shape or a value is wrong, or the cache cannot take these events.

        Examples:
            Two future times attend to five past events:

            >>> layer = tk.GSMAttention(8, num_heads=2, time_scale=10.0)
            >>> past, past_times = torch.randn(1, 5, 8), torch.arange(5.0)[None]
            >>> x, times = torch.randn(1, 2, 8), torch.tensor([[6.0, 7.0]])
            >>> layer(x, times, memory=past, memory_times=past_times).shape
            torch.Size([1, 2, 8])
        """
        events = Stream(x, times, None, lengths, offsets, key_padding_mask, next_times)
        events, keys = with_memory(events, memory, memory_times, None, memory_lengths)
        return self._forward(events, keys, cache, store, need_weights)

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
        """Calls `gsm_attention` with this layer's networks and settings.

        It is the step of `forward` between `split` and `merge`.

        Args:
            q: `[B, H, Lq, D]`, the queries.
            k: `[B, num_kv_heads, L, D]`, the keys.
            v: `[B, num_kv_heads, L, D]`, the values.
            times: `[B, L]`, of the keys. Or a `Timeline`.
            return_log_normalizer: also return the log of each query's normaliser, without gradient.
            **options: keywords of `gsm_attention`, such as `lengths` or `query_times`. They
                override the layer's settings.

        Returns:
            `[B, H, Lq, D]`. With `return_log_normalizer=True`, a pair of that and `[B, H, Lq]`.

        Raises:
            TypeError: if an argument has the wrong type or dtype.
            ValueError: if a shape or a value is wrong.

        Examples:
            With `window=1` an event sees only itself, and gets its own value:

            >>> layer = tk.GSMAttention(8, num_heads=2)
            >>> q, k, v = layer.split(torch.randn(1, 3, 8))
            >>> heads = layer.attend(q, k, v, torch.tensor([[0.0, 1.0, 2.5]]), window=1)
            >>> torch.allclose(heads, v, atol=1e-5)
            True
        """
        settings = {"mode": self.mode, **self._settings(), **options}
        mode = settings.pop("mode")
        # The masks are found on the times as they were given.
        request = Request(q, k, v, times, **settings)
        lag_limit = MAX_LAG * (self._given_scale or 1)
        call = prepare("gsm_attention", request, lag_limit, needs_reach=False)
        origin = self._origin(call.keys.events)
        key_times = self._normalise(call.keys.events, origin)
        query_times = key_times
        query_spectrum = None
        if call.queries is not call.keys:
            if isinstance(origin, Tensor) and call.keys.offsets is not None:
                origin = of_first_keys(origin, call.inputs.ranges)
            query_times = self._normalise(call.queries.events, origin)
            query_spectrum = self.spectrum(query_times)
        inputs = call.inputs._replace(query_times=query_times, key_times=key_times)
        call = call._replace(inputs=inputs)
        results = function.attend(call, query_spectrum, self.spectrum(key_times), mode)
        return call.result(*results, return_log_normalizer)

    def spectrum(self, times: Tensor) -> Spectrum:
        """The kernel's three parameters, as the networks give them.

        Args:
            times: `[B, L]`, already normalised: `(t - time_origin) / time_scale`.

        Returns:
            A named tuple of `frequency`, `lengthscale` and `weight`, each `[B, L, M]`.

        Examples:
            A constant weight starts at 1 for the first component, and at 0.5 for the last:

            >>> layer = tk.GSMAttention(8, num_heads=2, components=2, weight="constant")
            >>> layer.spectrum(torch.tensor([[0.3]])).weight.detach().round(decimals=3).tolist()
            [[[1.0, 0.5]]]
        """
        if modes.is_exporting_to_onnx():  # onnxruntime has no asinh of float64
            times = times.float()
        x = times.asinh().to(self.qkv.weight.dtype)[..., None]
        with modes.full_precision(times.device):
            frequency, lengthscale, weight = (factor(x) for factor in self.factors.values())
        return Spectrum(frequency, lengthscale + LEAST_LENGTHSCALE, weight)

    def kernel(self, times: Tensor) -> Tensor:
        """The kernel `g` between each pair of times, for plots.

        Like `forward`, it sets the time scale if that is not yet set.

        Args:
            times: `[B, L]`, in the unit that `forward` takes. They may come in any order.

        Returns:
            `[B, L, L]`.

        Raises:
            TypeError: if `times` is not a real tensor.
            ValueError: if it has the wrong shape, or a time is not finite.

        Examples:
            With a lengthscale of 1 and nothing else, it is `exp(-lag^2 / 2)`:

            >>> layer = tk.GSMAttention(
            ...     8, 2, components=1, stationary=True, frequency="removed", time_scale=1.0
            ... )
            >>> g = layer.kernel(torch.tensor([[0.0, 1.0, 2.0]]))
            >>> [round(value, 2) for value in g[0, 0].tolist()]
            [1.0, 0.61, 0.14]
        """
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

    def _step_settings(self) -> tuple[object, ...]:
        return *super()._step_settings(), self.mode, self.time_origin, self.time_scale.item()

    def _step_rule(self) -> GsmStep | None:
        scale = self.time_scale.item()
        is_plain = self._steps_like(GSMAttention) and is_as_built(self.factors)
        if not is_plain or not TIME_SCALES[0] <= scale <= TIME_SCALES[1]:
            return None
        factors = cast("list[Factor]", list(self.factors.values()))
        return GsmStep(factors, scale, self.time_origin, is_bias=self.mode == "bias")

    def _origin(self, keys: Events) -> Tensor | float:
        if self.time_origin is not None:
            return self.time_origin
        if keys.times.shape[1] == 0:
            return 0.0
        if keys.offsets is None:
            return keys.times[:, :1]
        sequence_starts = sequence_bounds(keys)[0]
        return keys.times.gather(1, sequence_starts)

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
        if not self._scale_is_set and not modes.is_exporting_to_onnx():
            scale = scales.settle(scale, span)
            if is_eager:
                self._scale_is_set = bool(scales.is_set(scale))
        # It is still unset if the times have no span, or if `functional_call` swapped the buffer.
        fallback = torch.where(span > 0, span, 1).to(scale)
        return torch.where(scales.is_set(scale), scale, fallback)

    def _load_from_state_dict(self, *arguments: object, **keywords: object) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        is_readable = modes.is_eager(self.time_scale)
        self._scale_is_set = is_readable and bool(scales.is_set(self.time_scale))


def _first_values(name: str, components: int, is_removed: bool) -> Tensor:
    """[M]: from a slow, wide component to fast, narrow and weaker ones."""
    rank = torch.linspace(0, 1, components, dtype=buffer_dtype(), device="cpu")
    if is_removed:
        neutral = {"frequency": 0.0, "lengthscale": LENGTHSCALES[1], "weight": components**-0.5}
        return torch.full_like(rank, neutral[name])
    values = {"frequency": 0.1 * 80**rank, "lengthscale": 0.1**rank, "weight": 0.5**rank}
    return values[name]
