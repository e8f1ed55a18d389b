"""The attention layers, eager and under `torch.compile`, as one forward and backward pass."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import tppkernels as tk

HEADS = 2
TYPES = 10
LAYERS: dict[str, Callable[[int], nn.Module]] = {
    "Hawkes": lambda width: tk.HawkesAttention(width, HEADS, TYPES),
    "lag bias": lambda width: tk.LagBiasAttention(width, HEADS, TYPES),
    "GSM": lambda width: tk.GSMAttention(width, HEADS),
}


def compiled_and_eager(
    name: str, batch: int, length: int, dim: int
) -> tuple[Callable[[], object], Callable[[], object]]:
    """The first is compiled as one graph, and has been checked against the second."""
    torch.manual_seed(0)
    layer = LAYERS[name](HEADS * dim)
    x = torch.randn(batch, length, HEADS * dim, requires_grad=True)
    times = torch.empty(batch, length, dtype=torch.float64).exponential_().cumsum(1)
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
