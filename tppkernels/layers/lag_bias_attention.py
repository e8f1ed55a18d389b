"""Lag-bias attention as a drop-in layer."""

from typing import Any

from torch import Tensor

from tppkernels.layers.cache import Cache
from tppkernels.layers.event_attention import EventAttention
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.ops.attention.timeline import Timeline
from tppkernels.ops.lag_bias_attention.function import ACTIVATIONS, lag_bias_attention
from tppkernels.ops.runtime import checks


class LagBiasAttention(EventAttention):
    """Multi-head self-attention over events, with a learned bias of the lag.

    See `lag_bias_attention`. The bias is the `LagKernel` in `phi`, and starts near 0.

    Args:
        d_model, num_heads: the width of x, and the number of query heads.
        num_types: each type of key has its own bias. With 1, types are ignored.
        activation: "softmax" or "silu".
        bias: whether the linear maps have one, as in the other layers. It is not the lag bias.
        The rest is as in `HawkesAttention`.

    Example:
        layer = tk.LagBiasAttention(64, num_heads=4)
        x = x + layer(x, times)
    """

    def __init__(
        self,
        d_model: int,
        num_heads: int,
        num_types: int = 1,
        *,
        activation: str = "softmax",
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
        backend: str | None = None,
    ) -> None:
        super().__init__(d_model, num_heads, head_dim, dropout, bias, num_kv_heads)
        checks.choice("activation", activation, ACTIVATIONS)
        self._set_mask(causal, window, max_lag)
        self.activation = activation
        self.num_types = num_types
        self.backend = backend
        self.phi = LagKernel(num_types, num_heads, phi_width, phi_depth, log_lag=log_lag, start=0)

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
        """As `HawkesAttention.forward`."""
        if self.num_types == 1:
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
        *,
        query_types: Tensor | None = None,
        **options: Any,
    ) -> Any:
        """The op with this layer's bias and settings; `options` add to them or override.

        `query_types` is ignored, so that it can be called like `HawkesAttention.attend`.
        """
        settings = {"bias": self.phi, "activation": self.activation, **self._settings(), **options}
        if self.num_types == 1:
            times = times.without_types() if isinstance(times, Timeline) else times
            types = None
        return lag_bias_attention(q, k, v, times, types, **settings)
