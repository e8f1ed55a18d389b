"""Hands the attention layers of a roll-out to the decoding kernel."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

import tppkernels as tk
from python_models import devices
from python_models.blocks import EventGSMAttention, PlainAttention, flat_table
from tppkernels.ops.decoding import rules
from tppkernels.ops.decoding.decoder import Decoder
from tppkernels.ops.decoding.state import MarkedKeys, Rule
from tppkernels.ops.gsm_attention.reference import features
from tppkernels.ops.runtime import backends, environment
from tppkernels.ops.thinning.readout import Keys

FEWEST_FUTURES = 3  # of a history, for the CPU kernel, which has them along the vector lanes

Mark = Callable[
    [Keys], MarkedKeys
]  # adds what the kernel needs of each key: its type or its spectrum


class LayerDecoder(NamedTuple):
    decoder: Decoder
    mark: Mark

    def step(self, q: Tensor, new: Keys, number: Tensor) -> Tensor:
        return self.decoder.step(q, self.mark(new), number)


class _Attention(NamedTuple):
    rule: Rule
    mark: Mark


def _by_types(keys: Keys) -> MarkedKeys:
    return MarkedKeys(keys.k, keys.v, keys.times, keys.types)


def _of_gsm(layer: EventGSMAttention, origin: float) -> _Attention:
    def by_spectrum(keys: Keys) -> MarkedKeys:
        times = (keys.times - origin) / layer.time_scale
        return MarkedKeys(keys.k, keys.v, times, features(layer.spectrum(times), times))

    return _Attention(rules.gsm_rule(layer.mode == "bias"), by_spectrum)


def _attention_of(layer: nn.Module, device: torch.device) -> _Attention | None:
    """None for a subclass, which may attend in its own way, and for a lag kernel without a bound."""
    if type(layer) is PlainAttention:
        return _Attention(rules.hawkes_rule(flat_table(device), layer.num_heads), _by_types)
    if type(layer) is EventGSMAttention and layer.time_origin is not None:
        return _of_gsm(layer, layer.time_origin)
    if type(layer) is tk.LagBiasAttention and layer.phi.log_lag and layer.added_bias is None:
        table = rules.table_ahead({"bias": layer.phi}, device)
        is_silu = layer.activation == "silu"
        return _Attention(rules.lag_bias_rule(table, layer.num_heads, is_silu), _by_types)
    if type(layer) is tk.HawkesAttention and layer.phi.log_lag and layer.key_phi is None:
        table = rules.table_ahead({"phi": layer.phi}, device)
        return _Attention(rules.hawkes_rule(table, layer.num_heads), _by_types)
    return None


def _kernel_for(named: str | None, k: Tensor, samples: int) -> str | None:
    """The back end that could decode these keys, given the one that the layer names."""
    asks_for_triton = (named or environment.get("TPPKERNELS_BACKEND")) == "triton"
    if devices.is_gpu(k.device) or asks_for_triton:
        return None if k.dtype == torch.float64 else "triton"
    if named not in (None, "cpu") or samples < FEWEST_FUTURES:
        return None
    return "cpu" if backends.has_cpu_kernel_for(k) else None


def decoder_for(layer: nn.Module, history: Keys, samples: int, steps: int) -> LayerDecoder | None:
    """None where the kernel cannot stand in for the layer's `attend`."""
    if torch.is_grad_enabled() or layer.training:
        return None
    if getattr(layer, "attention_max_lag", None) is not None:
        return None
    k = history.k
    named = getattr(layer, "backend", None)
    backend = _kernel_for(named, k, samples)
    attention = None if backend is None else _attention_of(layer, k.device)
    if backend is None or attention is None:
        return None
    if backend == "triton":
        width = backends.width_for(k, history.v)
        kind = attention.rule.kind
        backend = backends.choose("decoding", named, k.device, None, k.dtype, width, kind)
    if backend == "reference":
        return None
    window = getattr(layer, "attention_window", None)
    marked = attention.mark(history)
    decoder = Decoder(attention.rule, marked, history.lengths, samples, steps, window, backend)
    return LayerDecoder(decoder, attention.mark)
