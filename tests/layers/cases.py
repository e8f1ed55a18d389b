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
# Each is called with a padding mask and next times.
ASKING_LAYERS = {
    "asking hawkes": lambda: tk.HawkesAttention(8, 2, 3, max_lag=6.0, rotary=rotate),
    "asking gsm": lambda: tk.GSMAttention(8, 2, causal=True, window=4),
    "asking bias": lambda: tk.LagBiasAttention(
        8, 2, 3, periods=(1, 7), position_bias=True, max_distance=5
    ),
}
# Each is called with a memory, and for its weights.
READING_LAYERS = {
    "reading hawkes": lambda: tk.HawkesAttention(8, 2, 3),
    "multihead": lambda: tk.MultiheadAttention(8, 2, batch_first=True, num_types=3, periods=(7,)),
}


def rotate(heads, positions, times):
    """A rotary embedding, with one pair of channels turned by position and one by time."""
    angles = torch.stack([0.3 * positions, times.remainder(2 * torch.pi).float()], -1)[:, None]
    x, y = heads.chunk(2, -1)
    return torch.cat([x * angles.cos() - y * angles.sin(), x * angles.sin() + y * angles.cos()], -1)


def enliven(module):
    """Moves what starts flat far from that."""
    for name, parameter in module.named_parameters():
        if "phi.weights.2" in name or "added_bias" in name:
            parameter.data.uniform_(-0.4, 0.4)
    return module


def make_layer(name):
    """The same each time, with its lag kernel far from flat."""
    torch.manual_seed(0)
    if name in ASKING_LAYERS:
        return enliven(ASKING_LAYERS[name]())
    if name in READING_LAYERS:
        return enliven(READING_LAYERS[name]())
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
        self.asks = name in ASKING_LAYERS
        self.reads = name in READING_LAYERS

    def forward(self, x, times, types, lengths):
        if self.reads:
            out, weights = self.read_memory(x, times, types)
            return out + weights.flatten(1).square().mean(1)[:, None, None]
        if self.asks:
            options = {"key_padding_mask": types == 1, "next_times": times + 0.3 * types}
            return self.layer(x, tk.Timeline(times, types, lengths, **options))
        if self.shared:
            return self.layer(x, tk.Timeline(times, types, lengths))
        if isinstance(self.layer, tk.GSMAttention):
            return self.layer(x, times, lengths)
        return self.layer(x, times, types, lengths)

    def read_memory(self, x, times, types):
        memory = x.flip(1)
        of_memory = {"memory_times": times / 2, "memory_types": 2 - types}
        options = {"key_padding_mask": types == 1, "need_weights": True}
        if isinstance(self.layer, tk.MultiheadAttention):
            tk.set_times(self.layer, times, types, **of_memory)
            return self.layer(x, memory, memory, **options)
        return self.layer(x, times, types, memory=memory, **of_memory, **options)
