"""Hawkes attention as a drop-in layer."""

from typing import Any

from torch import Tensor

from tppkernels.layers.cache import Cache
from tppkernels.layers.event_attention import EventAttention
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.ops.attention.timeline import Timeline
from tppkernels.ops.hawkes_attention.function import hawkes_attention


class HawkesAttention(EventAttention):
    """Multi-head self-attention over events, under learned lag kernels. See `hawkes_attention`.

    Args:
        d_model, num_heads: the width of x, and the number of query heads.
        num_types: K.
        head_dim: d_model / num_heads by default.
        num_kv_heads: the heads of keys and values, a divisor of `num_heads`.
        dropout: of the attention weights, in training.
        bias: whether the linear maps have one.
        causal, window, max_lag, backend: as in `hawkes_attention`.
        phi_width, phi_depth, log_lag: of each `LagKernel`. Keep weight decay off those.
        shared_phi: all types have one kernel, and types are ignored.
        separate_kernels: queries, keys and values have a kernel each.

    Example:
        layer = tk.HawkesAttention(64, num_heads=4, num_types=10, window=256)
        x = x + layer(x, times, types, lengths)
    """

    def __init__(
        self,
        d_model: int,
        num_heads: int,
        num_types: int,
        *,
        head_dim: int | None = None,
        num_kv_heads: int | None = None,
        dropout: float = 0.0,
        bias: bool = True,
        causal: bool = True,
        window: int | None = None,
        max_lag: float | None = None,
        phi_width: int = 8,
        phi_depth: int = 2,
        log_lag: bool = True,
        shared_phi: bool = False,
        separate_kernels: bool = False,
        backend: str | None = None,
    ) -> None:
        super().__init__(d_model, num_heads, head_dim, dropout, bias, num_kv_heads)
        self._set_mask(causal, window, max_lag)
        self.shared_phi = shared_phi
        self.backend = backend

        def kernel() -> LagKernel:
            types = 1 if shared_phi else num_types
            return LagKernel(types, num_heads, phi_width, phi_depth, log_lag=log_lag)

        self.phi = kernel()
        self.key_phi = kernel() if separate_kernels else None
        self.value_phi = kernel() if separate_kernels else None

    def forward(
        self,
        x: Tensor,
        times: Tensor | Timeline,
        types: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        offsets: Tensor | None = None,
        cache: Cache | None = None,
    ) -> Tensor:
        """x [B, L, d_model] -> [B, L, d_model], with 0 in the padding.

        A `Timeline` stands for times, types, lengths and offsets. With a `cache`, these events
        follow those that it holds, and join them.
        """
        if self.shared_phi:
            self._ignore(types)
            types = None
        return self._self_attention(x, times, types, lengths, offsets, cache)

    def attend(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        times: Tensor | Timeline,
        types: Tensor | None = None,
        **options: Any,
    ) -> Any:
        """The op with this layer's kernels and settings; `options` add to them or override."""
        kernels = {"phi": self.phi, "key_phi": self.key_phi, "value_phi": self.value_phi}
        settings = {**kernels, **self._settings(), **options}
        if self.shared_phi:
            times = times.without_types() if isinstance(times, Timeline) else times
            types = settings["query_types"] = None
            if isinstance(queries := settings.get("query_times"), Timeline):
                settings["query_times"] = queries.without_types()
        return hawkes_attention(q, k, v, times, types, **settings)
