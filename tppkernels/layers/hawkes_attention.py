"""Hawkes attention as a drop-in layer."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.layers.event_attention import Rotary
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.layers.table_step import TableStep, are_plain
from tppkernels.layers.typed_attention import TypedAttention
from tppkernels.ops.decoding.appending import Buffers
from tppkernels.ops.hawkes_attention import fused
from tppkernels.ops.hawkes_attention.function import hawkes_attention, named_kernels
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.timeline.timeline import Timeline


class HawkesAttention(TypedAttention):
    """Multi-head attention over events, under learned lag kernels. See `hawkes_attention`.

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
        rotary: a function or module that turns queries and keys, as rotary embeddings do. It is
            given `[B, heads, L, D]`, the events' positions `[B, L]` and their times `[B, L]`.
        backend: None for the fastest, or "reference", "cpu" or "triton".
        device: of the parameters.
        dtype: of the parameters.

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
        rotary: Rotary | None = None,
        backend: str | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(d_model, num_heads, head_dim, dropout, bias, num_kv_heads, device, dtype)
        self._set_mask(causal, window, max_lag)
        self._set_rotary(rotary)
        self.shared_phi = shared_phi
        self.backend = backend

        def kernel() -> LagKernel:
            types = 1 if shared_phi else num_types
            return LagKernel(
                types, num_heads, phi_width, phi_depth, log_lag=log_lag, device=device, dtype=dtype
            )

        self.phi = kernel()
        self.key_phi = kernel() if separate_kernels else None
        self.value_phi = kernel() if separate_kernels else None

    def _ignores_types(self) -> bool:
        return self.shared_phi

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

    def _step_rule(self) -> TableStep | None:
        phis = named_kernels(self.phi, self.key_phi, self.value_phi)
        if not self._steps_like(HawkesAttention) or not are_plain(phis, self.num_heads):
            return None
        num_types = 0 if self.shared_phi else self.phi.num_types
        return TableStep("hawkes_attention", phis, num_types, _step_operands)


def _step_operands(table: LagTable, buffers: Buffers) -> fused.Operands:
    return fused.Operands(
        table.coefficients,
        buffers.query_types,
        buffers.types,
        table.unit,
        table.octave_bits,
        table.signed,
    )
