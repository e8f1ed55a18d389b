"""Hawkes attention as a drop-in layer."""

from typing import Any

from torch import Tensor

from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.layers.projections import Projections
from tppkernels.ops.hawkes_attention.function import hawkes_attention


class HawkesAttention(Projections):
    """Multi-head self-attention over events: layer(x, times, types, lengths=None).

    x and the result are [B, L, d_model]; times and types are [B, L]. See `hawkes_attention`.
    `shared_phi` gives all types one kernel, and types are then ignored. `separate_kernels` gives
    queries, keys and values a kernel each. Keep weight decay off every `LagKernel`.
    """

    def __init__(
        self,
        d_model: int,
        num_heads: int,
        num_types: int,
        *,
        head_dim: int | None = None,
        dropout: float = 0.0,
        bias: bool = True,
        causal: bool = True,
        phi_width: int = 8,
        phi_depth: int = 2,
        log_lag: bool = True,
        shared_phi: bool = False,
        separate_kernels: bool = False,
        backend: str | None = None,
    ) -> None:
        super().__init__(d_model, num_heads, head_dim, dropout, bias)
        self.causal, self.shared_phi, self.backend = causal, shared_phi, backend

        def kernel() -> LagKernel:
            types = 1 if shared_phi else num_types
            return LagKernel(types, num_heads, phi_width, phi_depth, log_lag=log_lag)

        self.phi = kernel()
        self.key_phi = kernel() if separate_kernels else None
        self.value_phi = kernel() if separate_kernels else None

    def attend(
        self, q: Tensor, k: Tensor, v: Tensor, times: Tensor, types: Tensor | None, **options: Any
    ) -> Any:
        """The op with this layer's kernels and settings; `options` add to them or override."""
        settings = {
            "phi": self.phi,
            "key_phi": self.key_phi,
            "value_phi": self.value_phi,
            "causal": self.causal,
            "dropout_p": self.dropout_p,
            "backend": self.backend,
            **options,
        }
        if self.shared_phi:
            types = settings["query_types"] = None
        return hawkes_attention(q, k, v, times, types, **settings)

    def forward(
        self, x: Tensor, times: Tensor, types: Tensor | None, lengths: Tensor | None = None
    ) -> Tensor:
        heads = self.attend(*self.split(x, lengths), times, types, lengths=lengths)
        return self.merge(heads, lengths)
