"""Lag-bias attention as a drop-in layer."""

from typing import Any

from torch import Tensor

from tppkernels.layers.cache import Cache
from tppkernels.layers.event_attention import EventAttention
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.ops.lag_bias_attention.function import ACTIVATIONS, lag_bias_attention
from tppkernels.ops.runtime import checks
from tppkernels.ops.timeline.timeline import Timeline


class LagBiasAttention(EventAttention):
    """Multi-head self-attention over events, with a learned bias of the lag.

    See `lag_bias_attention`. The bias is the `LagKernel` in `phi`, and starts near 0. Keep weight
    decay off it.

    Args:
        d_model: the width of the input and of the output.
        num_heads: H, the number of query heads.
        num_types: K. Each type of key has its own bias. With 1, types are ignored.
        activation: "softmax", or "silu", whose weights are not normalised.
        head_dim: D, the channels of each head. By default, `d_model / num_heads`.
        num_kv_heads: the heads of keys and values, a divisor of `num_heads`. By default, as many.
        dropout: the chance of dropping an attention weight, in training.
        bias: whether the linear maps have one. It is not the lag bias.
        causal: whether an event sees only itself and the events before it.
        window: an event sees only events under this many places away.
        max_lag: an event sees only events at most this far away, in the unit of the times.
        phi_width: the units in each hidden layer of a `LagKernel`.
        phi_depth: its number of hidden layers.
        log_lag: whether it reads the lag on a log scale. See `LagKernel`.
        backend: None for the fastest, or "reference", "cpu" or "triton".

    Raises:
        TypeError: if an argument has the wrong type.
        ValueError: if it is out of range, or the heads do not divide as they must.

    Examples:
        It is causal, so later events change nothing:

        >>> layer = tk.LagBiasAttention(8, num_heads=2)
        >>> x, times = torch.randn(1, 4, 8), torch.tensor([[0.0, 1.0, 1.5, 4.0]])
        >>> torch.allclose(layer(x, times)[:, :2], layer(x[:, :2], times[:, :2]), atol=1e-3)
        True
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
        """Attends from each event to the events that it may see.

        Args:
            x: `[B, L, d_model]`, one vector for each event.
            times: `[B, L]`, not decreasing. Or a `Timeline`, which stands for the times, types,
                lengths and offsets.
            types: `[B, L]` integers from 0 to K - 1. None with a `Timeline`, or if K is 1.
            lengths: `[B]`, for a right-padded batch.
            offsets: `[S + 1]`, for S sequences packed end to end with B = 1: their starts, and then L.
            cache: a `Cache`, for a causal layer. These events follow those that it holds, and are
                added to it.

        Returns:
            `[B, L, d_model]`, with 0 in the padding.

        Raises:
            TypeError: if an argument has the wrong type or dtype.
            ValueError: if a shape or a value is wrong, or the cache cannot take these events.

        Examples:
            Two sequences, packed into one row:

            >>> layer = tk.LagBiasAttention(8, num_heads=2)
            >>> x, times = torch.randn(1, 4, 8), torch.tensor([[0.0, 1.0, 0.0, 3.0]])
            >>> packed = layer(x, times, offsets=torch.tensor([0, 2, 4]))
            >>> torch.allclose(packed[:, 2:], layer(x[:, 2:], times[:, 2:]), atol=1e-3)
            True
        """
        if self.num_types == 1:
            self._check_ignored_types(types)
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
        """Calls `lag_bias_attention` with this layer's bias and settings.

        It is the step of `forward` between `split` and `merge`.

        Args:
            q: `[B, H, Lq, D]`, the queries.
            k: `[B, num_kv_heads, L, D]`, the keys.
            v: `[B, num_kv_heads, L, D]`, the values.
            times: `[B, L]`, of the keys. Or a `Timeline`.
            types: `[B, L]`, of the keys. None with a `Timeline`, or if K is 1.
            query_types: ignored, so that it can be called like `HawkesAttention.attend`.
            **options: keywords of `lag_bias_attention`, such as `lengths` or `query_times`. They
                override the layer's settings.

        Returns:
            `[B, H, Lq, D]`. With `return_log_normalizer=True`, a pair of that and `[B, H, Lq]`.

        Raises:
            TypeError: if an argument has the wrong type or dtype.
            ValueError: if a shape or a value is wrong.

        Examples:
            With `window=1` an event sees only itself, and gets its own value:

            >>> layer = tk.LagBiasAttention(8, num_heads=2)
            >>> q, k, v = layer.split(torch.randn(1, 3, 8))
            >>> heads = layer.attend(q, k, v, torch.tensor([[0.0, 1.0, 2.5]]), window=1)
            >>> torch.allclose(heads, v, atol=1e-5)
            True
        """
        settings = {"bias": self.phi, "activation": self.activation, **self._settings(), **options}
        if self.num_types == 1:
            times = times.without_types() if isinstance(times, Timeline) else times
            types = None
        return lag_bias_attention(q, k, v, times, types, **settings)
