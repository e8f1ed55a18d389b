"""Hawkes Attention: the model, and its law for types that return after a fixed time."""

from python_models.blocks import EventGSMAttention
from python_models.events.hawkes_attention.model import HawkesAttentionModel
from python_models.events.hawkes_attention.settings import HawkesAttentionSettings

__all__ = ["EventGSMAttention", "HawkesAttentionModel", "HawkesAttentionSettings"]
