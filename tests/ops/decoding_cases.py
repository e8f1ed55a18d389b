"""Compares a back end's decoding with one whole pass over each future."""

import math

import torch

import tppkernels as tk
from tests.helpers import assert_near, event_times, fill_padding
from tests.ops.attention_cases import HALF_TOLERANCES, lively_kernel
from tppkernels.ops.decoding import rules
from tppkernels.ops.decoding.decoder import Decoder
from tppkernels.ops.decoding.state import MarkedKeys
from tppkernels.ops.gsm_attention.reference import Spectrum, features

HEADS = 2
LENGTHS = [0, 40]


class Hawkes:
    def __init__(self, device, names=("phi",)):
        self.device = torch.device(device)
        self.phis = {name: lively_kernel(3, HEADS).to(device) for name in names}

    def rule(self):
        return rules.hawkes_rule(rules.table_ahead(self.phis, self.device), HEADS)

    def marks(self, times, types):
        return types

    def whole(self, q, k, v, times, types, **options):
        return tk.hawkes_attention(q, k, v, times, types, **self.phis, **options)


class Silu(Hawkes):
    def rule(self):
        return rules.lag_bias_rule(rules.table_ahead(self.phis, self.device), HEADS, True)

    def whole(self, q, k, v, times, types, **options):
        bias = self.phis["phi"]
        return tk.lag_bias_attention(q, k, v, times, types, bias, activation="silu", **options)


class Gsm:
    def __init__(self, device):
        self.device = device

    def rule(self):
        return rules.gsm_rule(is_bias=False)

    def spectrum(self, types):
        x = types[..., None] + torch.tensor([1.0, 2.5], device=self.device)
        return Spectrum(0.01 * x, 3 * x, 1 / x)

    def marks(self, times, types):
        return features(self.spectrum(types), times)

    def whole(self, q, k, v, times, types, **options):
        return tk.gsm_attention(q, k, v, times, *self.spectrum(types), causal=True, **options)


ATTENTIONS = {
    "hawkes": Hawkes,
    "three": lambda device: Hawkes(device, ("phi", "key_phi", "value_phi")),
    "silu": Silu,
    "gsm": Gsm,
}


def events(attention, times, key_heads, dtype=torch.float32):
    batch, count = times.shape
    device = times.device
    k = torch.randn(batch, key_heads, count, 20, device=device).to(dtype)
    v = torch.randn(batch, key_heads, count, 5, device=device).to(dtype)
    types = torch.randint(3, times.shape, device=device)
    return MarkedKeys(k, v, times, attention.marks(times, types)), types


def whole_pass(attention, past, steps, row, future, window):
    """The last result of one future, from all its events in a row."""
    parts = [(*past, slice(LENGTHS[row]))] + [(*step, slice(future, future + 1)) for step in steps]
    rows = slice(row, row + 1)
    q = torch.cat([q[rows, :, at] for q, _, _, at in parts], 2)
    k = torch.cat([keys.k[rows, :, at] for _, keys, _, at in parts], 2)
    v = torch.cat([keys.v[rows, :, at] for _, keys, _, at in parts], 2)
    times = torch.cat([keys.times[rows, at] for _, keys, _, at in parts], 1)
    types = torch.cat([types[rows, at] for _, _, types, at in parts], 1)
    q, k, v = q.double(), k.double(), v.double()
    return attention.whole(q, k, v, times, types, window=window, backend="reference")[0, :, -1]


CASES = [
    ("hawkes", 1, None, 2),
    ("hawkes", 70, 10, 1),
    ("three", 5, 2, 2),
    ("silu", 5, None, 2),
    ("gsm", 17, None, 1),
]


@torch.no_grad()
def assert_steps_equal_whole_passes(
    name, samples, window, key_heads, backend, device, count=3, silence=0, dtype=torch.float32
):
    attention = ATTENTIONS[name](device)
    lengths = torch.tensor(LENGTHS, device=device)
    times = 1.7e9 * (name != "gsm") + event_times(2, 45).to(device)
    history, types = events(attention, times, key_heads, dtype)
    history = history._replace(k=fill_padding(history.k, lengths, 2, math.nan))
    past = (torch.zeros(2, HEADS, 45, 20, device=device), history, types)
    decoder = Decoder(attention.rule(), history, lengths, samples, count, window, backend)

    now = times[:, -1:] + silence
    steps = []
    for number in range(count):
        now = now + torch.rand(2, samples, device=device)
        q = torch.randn(2, HEADS, samples, 20, device=device).to(dtype)
        new, types = events(attention, now, key_heads, dtype)
        steps.append((q, new, types))
        out = decoder.step(q, new, torch.tensor(number, device=device))
        for row, future in ((0, 0), (1, 0), (1, samples - 1)):
            expected = whole_pass(attention, past, steps, row, future, window)
            assert_near(out[row, :, future], expected, HALF_TOLERANCES.get(dtype, 2e-4))
