"""The linear maps on both sides of multi-head attention."""

import torch
from torch import Tensor, nn

from tppkernels.ops.attention import joined
from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.timeline.timeline import Timeline


class Projections(nn.Module):
    """The base of the attention layers.

    `split` and `merge` find the padding from `lengths` [B], or from a `Timeline` in their place.
    """

    def __init__(
        self,
        d_model: int,
        num_heads: int,
        head_dim: int | None,
        dropout: float,
        bias: bool,
        num_kv_heads: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        checks.count("d_model", d_model)
        checks.count("num_heads", num_heads)
        checks.number("dropout", dropout, 0, 1)
        checks.floating_dtype("dtype", dtype)
        if head_dim is None:
            if d_model % num_heads:
                raise ValueError(f"d_model={d_model} must be a multiple of num_heads={num_heads}")
            head_dim = d_model // num_heads
        checks.count("head_dim", head_dim)
        if num_kv_heads is None:
            num_kv_heads = num_heads
        checks.count("num_kv_heads", num_kv_heads)
        if num_heads % num_kv_heads:
            raise ValueError(f"num_kv_heads={num_kv_heads} must divide num_heads={num_heads}")
        self.d_model = d_model
        self.num_heads = num_heads
        self.head_dim = head_dim
        self.dropout = dropout
        all_heads = num_heads + 2 * num_kv_heads
        self.qkv = nn.Linear(d_model, all_heads * head_dim, bias, device, dtype)
        self.out = nn.Linear(num_heads * head_dim, d_model, bias, device, dtype)

    @property
    def dropout_p(self) -> float:
        return self.dropout if self.training else 0.0

    def split(
        self, x: Tensor, lengths: Tensor | Timeline | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Maps the layer's input to queries, keys and values: the first step of `forward`.

        Args:
            x: `[B, L, d_model]`.
            lengths: `[B]`, or a `Timeline`, for a right-padded batch. The padding is read as 0.

        Returns:
            q `[B, num_heads, L, head_dim]`, and k and v `[B, num_kv_heads, L, head_dim]`.

        Raises:
            TypeError: if an argument has the wrong type or dtype.
            ValueError: if it has the wrong shape or device.

        Examples:
            >>> layer = tk.LagBiasAttention(32, num_heads=4, num_kv_heads=2)
            >>> q, k, v = layer.split(torch.randn(1, 5, 32))
            >>> q.shape, k.shape
            (torch.Size([1, 4, 5, 8]), torch.Size([1, 2, 5, 8]))
        """
        checks.tensor("x", x, "floating-point", None, B=None, L=None, d_model=self.d_model)
        batch, length, _ = x.shape
        if isinstance(lengths, Timeline):
            checks.tensor("times", lengths.times, "real", x.device, B=batch, L=length)
        elif lengths is not None:
            checks.not_a_mask("lengths", lengths)
            checks.tensor("lengths", lengths, "integer", x.device, B=batch)
        # NaN in the padding would reach the weights' gradient as 0 * NaN.
        qkv = self.qkv(_zero_padding(x, lengths))
        if qkv.is_cpu or not modes.is_eager(qkv):
            return self.heads_of(qkv)
        return joined.cut(qkv, self.heads_of)

    def heads_of(self, qkv: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Cuts the output of the map `qkv` into q, k and v."""
        batch, length, _ = qkv.shape
        all_heads = qkv.shape[2] // self.head_dim
        kv_heads = (all_heads - self.num_heads) // 2
        heads = qkv.view(batch, length, all_heads, self.head_dim)
        q, k, v = heads.split_with_sizes([self.num_heads, kv_heads, kv_heads], 2)
        return q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2)

    def merge(self, heads: Tensor, lengths: Tensor | Timeline | None = None) -> Tensor:
        """Joins the heads, and maps them to the layer's output: the last step of `forward`.

        Args:
            heads: `[B, num_heads, L, head_dim]`, as `attend` gives them.
            lengths: `[B]`, or a `Timeline`, for a right-padded batch.

        Returns:
            `[B, L, d_model]`, with 0 in the padding.

        Examples:
            >>> layer = tk.LagBiasAttention(8, num_heads=2)
            >>> x, times = torch.randn(1, 3, 8), torch.tensor([[0.0, 1.0, 2.5]])
            >>> heads = layer.attend(*layer.split(x), times)
            >>> torch.allclose(layer.merge(heads), layer(x, times))
            True
        """
        return _zero_padding(self.out(heads.transpose(1, 2).flatten(2)), lengths)


def _zero_padding(x: Tensor, lengths: Tensor | Timeline | None) -> Tensor:
    if isinstance(lengths, Timeline):
        return lengths.zero_given_padding(x)
    return checks.zero_padding(x, lengths)
