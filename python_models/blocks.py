"""Transformer parts that event and series models share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

import tppkernels as tk
from python_models import devices
from python_models.fused import Dropout, chain, heads_of, layers_of
from tppkernels.layers.projections import Projections
from tppkernels.ops.rowwise.stages import Add, Residual


@dataclass(frozen=True)
class ByHeads:
    """Calls an attention between its linear maps, so that a block can fuse those with their neighbours."""

    attend_heads: Callable[[Projections, Tensor, Tensor, Tensor], Tensor]  # from q, k and v

    def __call__(self, layer: Projections, x: Tensor) -> Tensor:
        return layer.merge(self.attend_heads(layer, *layer.split(x)))


Attend = Callable[..., Tensor]  # it is given the layer and x


class LooksBack(Protocol):
    """A `Scope`, which says what each event may attend to."""

    @property
    def fusable_attend(self) -> Attend: ...


def sinusoids(positions: Tensor, width: int, phase: Tensor | float = 0.0) -> Tensor:
    """[...] -> [..., width]: sines and cosines with periods from 2 pi to 10000 x 2 pi."""
    pairs = torch.arange(0, width, 2, dtype=torch.float64, device=positions.device)
    angles = positions[..., None] * 10000 ** (-pairs / width) + phase
    return torch.stack([angles.sin(), angles.cos()], -1).flatten(-2)[..., :width].float()


def feed_forward(width: int, hidden: int, out: int | None = None) -> nn.Sequential:
    return nn.Sequential(nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, out or width))


def start_small(linear: nn.Linear) -> nn.Linear:
    """Makes a layer's output start near 0."""
    with torch.no_grad():
        linear.weight.mul_(0.05)
        linear.bias.zero_()
    return linear


def flat_table(device: torch.device) -> tk.LagTable:
    """phi = 1, under which Hawkes attention is plain attention."""
    coefficients = devices.constant((1, 0, 0, 0), torch.float32, device).view(1, 1, 1, 1, 4)
    return tk.LagTable(coefficients, max_lag=1e30, unit=1.0, octave_bits=3, signed=False, error=0.0)


class PlainAttention(Projections):
    """Attention that knows nothing of time, called like the layers that do."""

    def __init__(
        self,
        width: int,
        heads: int,
        causal: bool = True,
        head_dim: int | None = None,
        window: int | None = None,
    ) -> None:
        super().__init__(width, heads, head_dim, dropout=0.0, bias=True)
        self.causal = causal
        self.attention_window = window  # for `attend`

    def forward(
        self,
        x: Tensor,
        times: Tensor | None = None,
        memory: Tensor | None = None,
        real: Tensor | None = None,
        **_: object,
    ) -> Tensor:
        """`real` [B, L] masks keys, if not causal."""
        q, k, v = self.split(x)
        if memory is not None:
            k, v = self.split(memory)[1:]
        mask = None if real is None else real[:, None, None]
        heads = nn.functional.scaled_dot_product_attention(q, k, v, mask, is_causal=self.causal)
        return self.merge(heads)

    def attend(
        self, q: Tensor, k: Tensor, v: Tensor, times: Tensor, types: Tensor | None, **options: Any
    ) -> Any:
        """On right-padded sequences. SDPA has no windows, nor the normalisers of cached steps."""
        if "visible" not in options and self.attention_window is None:
            return nn.functional.scaled_dot_product_attention(q, k, v, is_causal=self.causal)
        flat = flat_table(q.device)
        options = {"window": self.attention_window, **options, "query_types": None}
        return tk.hawkes_attention(q, k, v, times, None, flat, **options)


class EventGSMAttention(tk.GSMAttention):
    """Called like `tk.HawkesAttention`. Its kernel has no use for types."""

    def attend(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        times: Tensor | tk.Timeline,
        types: Tensor | None = None,
        **options: Any,
    ) -> Any:
        options.pop("query_types", None)
        return super().attend(q, k, v, times, **options)


def _has_plain_maps(layer: Projections) -> bool:
    """Whether its class leaves `split` and `merge` as they are."""
    kind = type(layer)
    return kind.split is Projections.split and kind.merge is Projections.merge


class TransformerBlock(nn.Module):
    """Pre-norm attention and feed-forward. `attend` says how the attention is called."""

    def __init__(self, attention: Projections, width: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.attention = attention
        self.feed_forward = feed_forward(width, hidden)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.dropout = Dropout(dropout)

    def forward(self, x: Tensor, attend: Attend) -> Tensor:
        first_norm, second_norm = self.norms
        layer = self.attention
        if isinstance(attend, ByHeads) and _has_plain_maps(layer):
            q, k, v = heads_of(layer, chain(x, first_norm, layer.qkv))
            heads = attend.attend_heads(layer, q, k, v)
            attended = heads.transpose(1, 2).flatten(2)
            output_map = [layer.out]
        else:
            attended = attend(layer, chain(x, first_norm))
            output_map = []
        branch = Residual([second_norm, *layers_of(self.feed_forward), self.dropout])
        return chain(attended, *output_map, self.dropout, Add(x), branch)


class Transformer(nn.Module):
    """One block for each attention layer, and a last norm."""

    def __init__(
        self, attentions: Sequence[Projections], width: int, hidden: int, dropout: float
    ) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(
            TransformerBlock(layer, width, hidden, dropout) for layer in attentions
        )
        self.norm = nn.LayerNorm(width)

    def forward(self, x: Tensor, over: LooksBack | Attend) -> Tensor:
        """Attends over the events of a scope, or as a function of the layer and its input says."""
        attend = over if callable(over) else over.fusable_attend
        for block in self.blocks:
            x = block(x, attend)
        return chain(x, self.norm)


class TransformerSizes(Protocol):
    @property
    def d_model(self) -> int: ...
    @property
    def d_hidden(self) -> int: ...
    @property
    def layers(self) -> int: ...
    @property
    def heads(self) -> int: ...
    @property
    def dropout(self) -> float: ...


def plain_transformer(settings: TransformerSizes) -> Transformer:
    """A causal transformer that knows nothing of time."""
    attentions = [PlainAttention(settings.d_model, settings.heads) for _ in range(settings.layers)]
    return Transformer(attentions, settings.d_model, settings.d_hidden, settings.dropout)
