"""Hawkes Attention: the model, and its law for types that return after a fixed time."""

from python_models.events.hawkes_attention.model import (
    EventGSMAttention,
    HawkesAttentionModel,
    HawkesAttentionSettings,
)

__all__ = ["EventGSMAttention", "HawkesAttentionModel", "HawkesAttentionSettings"]
