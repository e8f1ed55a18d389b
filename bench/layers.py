"""The attention layers and patched models, as one forward and backward pass."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

import tppkernels as tk
from tppkernels.layers.projections import Projections

HEADS = 2
TYPES = 10


class PlainAttention(Projections):
    """The same linear maps around SDPA. It shows what compiling costs any layer."""

    def __init__(self, width: int) -> None:
        super().__init__(width, HEADS, head_dim=None, dropout=0.0, bias=True)

    def forward(self, x: Tensor, times: Tensor, types: Tensor) -> Tensor:
        return self.merge(scaled_dot_product_attention(*self.split(x), is_causal=True))


LAYERS: dict[str, Callable[[int], nn.Module]] = {
    "Hawkes": lambda width: tk.HawkesAttention(width, HEADS, TYPES),
    "lag bias": lambda width: tk.LagBiasAttention(width, HEADS, TYPES),
    "GSM": lambda width: tk.GSMAttention(width, HEADS),
    "SDPA": PlainAttention,
}


def compiled_and_eager(
    name: str, batch: int, length: int, dim: int
) -> tuple[Callable[[], object], Callable[[], object]]:
    """The first is compiled as one graph, and has been checked against the second."""
    torch.manual_seed(0)
    layer = LAYERS[name](HEADS * dim)
    x = torch.randn(batch, length, HEADS * dim, requires_grad=True)
    times = _poisson_times(batch, length)
    events = (times,) if name == "GSM" else (times, torch.randint(TYPES, (batch, length)))
    probe = torch.randn_like(x)
    leaves = [x, *layer.parameters()]

    def both_passes(forward: Callable[..., Tensor]) -> Callable[[], tuple[Tensor, ...]]:
        return lambda: torch.autograd.grad(forward(x, *events), leaves, probe)

    torch.compiler.reset()
    eager = both_passes(layer)
    compiled = both_passes(torch.compile(layer, fullgraph=True))
    torch.testing.assert_close(eager()[0], compiled()[0], atol=1e-3, rtol=1e-3)
    return compiled, eager


def _poisson_times(batch: int, length: int) -> Tensor:
    return torch.empty(batch, length, dtype=torch.float64).exponential_().cumsum(1)


def patched_and_plain(
    kind: str, dropout: float, is_padded: bool, batch: int = 32, length: int = 200, dim: int = 32
) -> tuple[Callable[[], object], Callable[[], object]]:
    """A training step of a causal encoder of two layers, with AdamW. Padding is on the left."""
    torch.manual_seed(0)
    width = HEADS * dim
    block = nn.TransformerEncoderLayer(width, HEADS, 4 * width, dropout, batch_first=True)
    plain = nn.TransformerEncoder(block, num_layers=2)
    patched = tk.patch(copy.deepcopy(plain), kind, num_types=TYPES if kind == "hawkes" else 1)
    x, target = torch.randn(2, batch, length, width)
    times = _poisson_times(batch, length)
    types = torch.randint(TYPES, (batch, length))
    is_later = torch.ones(length, length, dtype=torch.bool).triu(1)
    is_padding = torch.arange(length) < torch.randint(length // 2, (batch, 1))

    def step_of(model: nn.Module) -> Callable[[], None]:
        optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)

        def step() -> None:
            if model is patched:
                tk.set_times(model, times, types if kind == "hawkes" else None)
            out = model(x, is_later, is_padding if is_padded else None)
            optimizer.zero_grad()
            nn.functional.mse_loss(out, target).backward()
            optimizer.step()

        return step

    return step_of(patched), step_of(plain)


def lag_bias(batch: int, length: int, dim: int, **options: object) -> Callable[[], object]:
    torch.manual_seed(0)
    layer = tk.LagBiasAttention(HEADS * dim, HEADS, **options)
    x = torch.randn(batch, length, HEADS * dim, requires_grad=True)
    times = _poisson_times(batch, length)
    probe = torch.randn_like(x)
    return lambda: torch.autograd.grad(layer(x, times), [x, *layer.parameters()], probe)
