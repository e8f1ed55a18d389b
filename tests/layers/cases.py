"""Every layer, and a batch to run it on."""

import torch

import tppkernels as tk
from tests.helpers import event_times

LAYERS = {
    "hawkes": lambda: tk.HawkesAttention(8, 2, 3, window=5),
    "gsm": lambda: tk.GSMAttention(8, 2, max_lag=6.0),
    "softmax": lambda: tk.LagBiasAttention(8, 2, 3, num_kv_heads=1, causal=False),
    "silu": lambda: tk.LagBiasAttention(8, 2, activation="silu"),
}


def make_layer(name):
    """The same each time, with its lag kernel far from flat."""
    torch.manual_seed(0)
    layer = LAYERS[name]()
    if hasattr(layer, "phi"):
        layer.phi.weights[-1].data.mul_(10)
    return layer


def make_batch(seed=0, length=9, stretch=1):
    """x, times, types and lengths."""
    torch.manual_seed(seed)
    x = torch.randn(2, length, 8)
    times = event_times(2, length) * stretch
    return x, times, torch.randint(3, (2, length)), torch.tensor([length, length - 3])


class Model(torch.nn.Module):
    """Calls any layer on tensors. `shared` hands it a Timeline."""

    def __init__(self, name, shared=False):
        super().__init__()
        self.layer = make_layer(name)
        self.shared = shared

    def forward(self, x, times, types, lengths):
        if self.shared:
            return self.layer(x, tk.Timeline(times, types, lengths))
        if isinstance(self.layer, tk.GSMAttention):
            return self.layer(x, times, lengths)
        return self.layer(x, times, types, lengths)
