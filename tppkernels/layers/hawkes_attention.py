"""Hawkes attention as a drop-in layer."""

from typing import Any

from torch import Tensor

from tppkernels.layers.cache import Cache
from tppkernels.layers.event_attention import EventAttention
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.ops.hawkes_attention.function import hawkes_attention
from tppkernels.ops.timeline.timeline import Timeline


class HawkesAttention(EventAttention):
    """Multi-head self-attention over events, under learned lag kernels. See `hawkes_attention`.

    Give it times in units of about one gap. Its kernels are the `LagKernel` in `phi`, and with
    `separate_kernels` those in `key_phi` and `value_phi`. Keep weight decay off them.

    Args:
        d_model: the width of the input and of the output.
        num_heads: H, the number of query heads.
        num_types: K, the number of event types.
        head_dim: D, the channels of each head. By default, `d_model / num_heads`.
        num_kv_heads: the heads of keys and values, a divisor of `num_heads`. By default, as many.
        dropout: the chance of dropping an attention weight, in training.
        bias: whether the linear maps have one.
        causal: whether an event sees only itself and the events before it.
        window: an event sees only events under this many places away.
        max_lag: an event sees only events at most this far away, in the unit of the times.
        phi_width: the units in each hidden layer of a `LagKernel`.
        phi_depth: its number of hidden layers.
        log_lag: whether it reads the lag on a log scale. See `LagKernel`.
        shared_phi: all types have one kernel, and types are ignored.
        separate_kernels: queries, keys and values have a kernel each.
        backend: None for the fastest, or "reference", "cpu" or "triton".

    Raises:
        TypeError: if an argument has the wrong type.
        ValueError: if it is out of range, or the heads do not divide as they must.

    Examples:
        Only lags matter, and not the origin of time:

        >>> layer = tk.HawkesAttention(8, num_heads=2, num_types=3)
        >>> x, times = torch.randn(1, 4, 8), torch.tensor([[0.0, 1.0, 1.5, 4.0]])
        >>> types = torch.tensor([[0, 2, 1, 0]])
        >>> torch.allclose(layer(x, times, types), layer(x, times + 100, types), atol=1e-5)
        True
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
        """Attends from each event to the events that it may see.

        Args:
            x: `[B, L, d_model]`, one vector for each event.
            times: `[B, L]`, not decreasing. Or a `Timeline`, which stands for the times, types,
                lengths and offsets.
            types: `[B, L]` integers from 0 to K - 1. None with a `Timeline`, or with one kernel.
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
            >>> layer = tk.HawkesAttention(4, num_heads=2, num_types=3)
            >>> times, types = torch.tensor([[0.0, 1.0, 0.0]]), torch.tensor([[2, 1, 0]])
            >>> out = layer(torch.randn(1, 3, 4), times, types, lengths=torch.tensor([2]))
            >>> out.shape, out[0, 2].tolist()  # the third event is padding
            (torch.Size([1, 3, 4]), [0.0, 0.0, 0.0, 0.0])
        """
        if self.shared_phi:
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
        **options: Any,
    ) -> Any:
        """Calls `hawkes_attention` with this layer's kernels and settings.

        It is the step of `forward` between `split` and `merge`.

        Args:
            q: `[B, H, Lq, D]`, the queries.
            k: `[B, num_kv_heads, L, D]`, the keys.
            v: `[B, num_kv_heads, L, D]`, the values.
            times: `[B, L]`, of the keys. Or a `Timeline`.
            types: `[B, L]`, of the keys. None with a `Timeline`, or with one kernel.
            **options: keywords of `hawkes_attention`, such as `lengths` or `query_times`. They
                override the layer's settings.

        Returns:
            `[B, H, Lq, D]`. With `return_log_normalizer=True`, a pair of that and `[B, H, Lq]`.

        Raises:
            TypeError: if an argument has the wrong type or dtype.
            ValueError: if a shape or a value is wrong.

        Examples:
            With `window=1` an event sees only itself, and gets its value times `phi(0)`:

            >>> layer = tk.HawkesAttention(4, num_heads=1, num_types=1)
            >>> q, k, v = layer.split(torch.randn(1, 3, 4))
            >>> heads = layer.attend(q, k, v, torch.tensor([[0.0, 1.0, 2.5]]), window=1)
            >>> torch.allclose(heads, v * layer.phi(torch.zeros(1)), atol=1e-3)
            True
        """
        kernels = {"phi": self.phi, "key_phi": self.key_phi, "value_phi": self.value_phi}
        if self.shared_phi:
            types = None
            times = times.without_types() if isinstance(times, Timeline) else times
            options.update(query_types=None)
            query_times = options.get("query_times")
            if isinstance(query_times, Timeline):
                options.update(query_times=query_times.without_types())
        settings = {**kernels, **self._settings(), **options}
        return hawkes_attention(q, k, v, times, types, **settings)
