"""Lag-bias attention as a drop-in layer."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tppkernels.layers.added_bias import (
    HARMONICS,
    MAX_DISTANCE,
    AddedBias,
    BiasKeywords,
    added_bias,
)
from tppkernels.layers.event_attention import Rotary
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.layers.table_step import TableStep, are_plain
from tppkernels.layers.typed_attention import TypedAttention
from tppkernels.ops.decoding.appending import Buffers
from tppkernels.ops.lag_bias_attention import fused
from tppkernels.ops.lag_bias_attention.function import ACTIVATIONS, lag_bias_attention
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime import checks
from tppkernels.ops.timeline.timeline import Timeline


class LagBiasAttention(TypedAttention):
    """Multi-head attention over events, with a learned bias of the lag.

    See `lag_bias_attention`. The bias is the `LagKernel` in `phi`, and starts near 0. Keep weight
    decay off it. The weights of `periods` and `position_bias` are in `added_bias`, and start at 0.

    Args:
        d_model: the width of the input and of the output.
        num_heads: H, the number of query heads.
        num_types: K. Each type of key has its own bias. With 1, types are ignored.
        activation: "softmax", or "silu", whose weights are not normalised.
        periods: cycles in the unit of the times, such as `(1, 7)` for a day and a week. Each head
            learns the amplitudes and phases of their harmonics.
        harmonics: of each period. With more, a cycle can have sharper peaks.
        position_bias: whether each head also learns a bias by how many real events apart two are.
        max_distance: events that are further apart share the bias of this distance.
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
        rotary: a function or module that turns queries and keys, as rotary embeddings do. It is
            given `[B, heads, L, D]`, the events' positions `[B, L]` and their times `[B, L]`.
        backend: None for the fastest, or "reference", "cpu" or "triton".
        device: of the parameters.
        dtype: of the parameters.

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

    added_bias: AddedBias | None

    def __init__(
        self,
        d_model: int,
        num_heads: int,
        num_types: int = 1,
        *,
        activation: str = "softmax",
        periods: Sequence[float] = (),
        harmonics: int = HARMONICS,
        position_bias: bool = False,
        max_distance: int = MAX_DISTANCE,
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
        rotary: Rotary | None = None,
        backend: str | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(d_model, num_heads, head_dim, dropout, bias, num_kv_heads, device, dtype)
        checks.choice("activation", activation, ACTIVATIONS)
        self._set_mask(causal, window, max_lag)
        self._set_rotary(rotary)
        self.activation = activation
        self.num_types = num_types
        self.backend = backend
        self.phi = LagKernel(
            num_types,
            num_heads,
            phi_width,
            phi_depth,
            log_lag=log_lag,
            start=0,
            device=device,
            dtype=dtype,
        )
        self.added_bias = added_bias(
            num_heads, periods, harmonics, position_bias, max_distance, device, dtype
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "added_bias"):  # it was pickled whole without one
            self.added_bias = None

    @property
    def counts_positions(self) -> bool:
        has_table = self.added_bias is not None and self.added_bias.position_bias is not None
        return has_table or super().counts_positions

    def _ignores_types(self) -> bool:
        return self.num_types == 1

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
        if self.added_bias is not None:
            settings = {**self.added_bias.keywords(settings["causal"])._asdict(), **settings}
        if self.num_types == 1:
            times = times.without_types() if isinstance(times, Timeline) else times
            types = None
        return lag_bias_attention(q, k, v, times, types, **settings)

    def _step_settings(self) -> tuple[object, ...]:
        return *super()._step_settings(), self.activation

    def _step_rule(self) -> TableStep | None:
        phis: dict[str, Phi] = {"bias": self.phi}
        added = BiasKeywords() if self.added_bias is None else self.added_bias.keywords(causal=True)
        is_plain = self._steps_like(LagBiasAttention) and are_plain(phis, self.num_heads)
        if not is_plain or added.periods:
            return None
        is_silu = self.activation == "silu"
        positions = None if added.position_bias is None else added.position_bias.float().clone()

        def operands(table: LagTable, buffers: Buffers) -> tuple[object, ...]:
            coefficients = table.coefficients
            plain = fused.Operands(
                coefficients, buffers.types, table.unit, table.octave_bits, table.signed, is_silu
            )
            if positions is None:
                return plain
            return fused.PositionOperands(coefficients, positions, buffers.places, *plain[1:])

        num_types = 0 if self._ignores_types() else self.num_types
        return TableStep("lag_bias_attention", phis, num_types, operands)
