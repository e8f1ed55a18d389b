"""The attention of each layer: the paper's, or another to compare it with."""

import tppkernels as tk
from python_models.blocks import EventGSMAttention, PlainAttention
from python_models.events.hawkes_attention.settings import HawkesAttentionSettings
from tppkernels.layers.projections import Projections


def hawkes_attention(
    settings: HawkesAttentionSettings, num_types: int, window: int | None
) -> tk.HawkesAttention:
    return tk.HawkesAttention(
        settings.d_model,
        settings.heads,
        num_types + 1,  # with the unknown type
        head_dim=settings.head_dim,
        dropout=settings.attention_dropout,
        window=window,
        phi_width=settings.phi_width,
        phi_depth=settings.phi_depth,
        log_lag=settings.log_lag,
        shared_phi=settings.shared_phi,
    )


def encoder_attention(settings: HawkesAttentionSettings, num_types: int) -> Projections:
    if settings.encoder == "hawkes":
        return hawkes_attention(settings, num_types, settings.window)
    if settings.encoder == "plain":
        return PlainAttention(
            settings.d_model, settings.heads, head_dim=settings.head_dim, window=settings.window
        )
    if settings.encoder == "bias":
        return tk.LagBiasAttention(
            settings.d_model,
            settings.heads,
            1 if settings.shared_phi else num_types + 1,
            head_dim=settings.head_dim,
            dropout=settings.attention_dropout,
            window=settings.window,
            phi_width=settings.phi_width,
            phi_depth=settings.phi_depth,
            log_lag=settings.log_lag,
        )
    return EventGSMAttention(
        settings.d_model,
        settings.heads,
        settings.components,
        head_dim=settings.head_dim,
        dropout=settings.attention_dropout,
        causal=True,
        window=settings.window,
        time_scale=32,
        time_origin=0,
    )
