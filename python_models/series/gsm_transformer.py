"""NsTKA: an encoder and a decoder whose attention is weighted by a non-stationary kernel of time."""

import math
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn

import tppkernels as tk
from python_models.blocks import (
    PlainAttention,
    Transformer,
    TransformerBlock,
    sinusoids,
    start_small,
)
from python_models.data.series.dataset import SeriesStatistics
from python_models.series.base import SeriesModel, SeriesSettings, Window
from python_models.settings import AttentionSizes, Depth, Fraction

Form = Literal["varying", "constant", "removed"]
# The settings that `tk.GSMAttention` takes by the same names.
KERNEL_SETTINGS = {"mode", "activation", "stationary", "frequency", "lengthscale", "weight"}


class GSMTransformerSettings(AttentionSizes, SeriesSettings):
    layers: Depth = 1
    dropout: Fraction = 0.1
    time_encoding: Literal["gsm", "none", "sinusoidal", "mercer"] = "gsm"
    clock: Literal["window", "series"] = "window"  # where the kernel's time starts
    components: int = Field(4, ge=1, le=16)
    mode: Literal["product", "bias"] = "product"
    activation: Literal["softplus", "relu"] = "softplus"
    stationary: bool = False
    frequency: Form = "varying"
    lengthscale: Form = "varying"
    weight: Form = "varying"


class Mercer(nn.Module):
    """Xu et al. (2019): the first harmonics of a few learned periods, with learned coefficients."""

    def __init__(self, width: int, longest: float, periods: int = 8, harmonics: int = 4) -> None:
        super().__init__()
        log_periods = torch.linspace(math.log(2 * harmonics), math.log(2 * longest + 8), periods)
        self.log_periods = nn.Parameter(log_periods)
        self.harmonics = harmonics
        self.coefficients = nn.Linear(2 * periods * harmonics, width)

    def forward(self, times: Tensor) -> Tensor:
        multiples = torch.arange(1, self.harmonics + 1, device=times.device)
        frequencies = multiples[:, None] / self.log_periods.exp()
        angles = 2 * math.pi * times[..., None] * frequencies.flatten()
        return self.coefficients(torch.cat([angles.sin(), angles.cos()], -1).float())


class GSMTransformer(SeriesModel):
    Settings = GSMTransformerSettings

    def __init__(self, settings: GSMTransformerSettings, statistics: SeriesStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        lookback = statistics.lookback

        def attention(causal: bool = False) -> PlainAttention | tk.GSMAttention:
            if settings.time_encoding != "gsm":
                return PlainAttention(width, settings.heads, causal=causal)
            return tk.GSMAttention(
                width,
                settings.heads,
                settings.components,
                causal=causal,
                time_scale=lookback,
                time_origin=0,
                **settings.model_dump(include=KERNEL_SETTINGS),
            )

        def transformer() -> Transformer:
            layers = [attention() for _ in range(settings.layers)]
            return Transformer(layers, width, settings.d_hidden, settings.dropout)

        self.embedding = nn.Linear(2 * len(statistics.mean), width)
        self.mercer = Mercer(width, lookback) if settings.time_encoding == "mercer" else None
        self.encoder = transformer()
        self.query = nn.Linear(width, width)
        self.steps = 1 if statistics.classes else statistics.horizon
        # Self-attention among the horizon's steps. Stored runs have its weights under this name.
        self.own = None
        if self.steps > 1:
            self.own = TransformerBlock(
                attention(causal=True), width, settings.d_hidden, settings.dropout
            )
        self.decoder = transformer()
        self.out = start_small(nn.Linear(width, statistics.classes or len(statistics.targets)))

    def _with_time(self, x: Tensor, times: Tensor) -> Tensor:
        if self.settings.time_encoding == "sinusoidal":
            return x + sinusoids(times, x.shape[-1])
        return x if self.mercer is None else x + self.mercer(times)

    def _for_layers(self, window: Window, times: Tensor) -> Tensor | tk.Timeline:
        """The times as the layers take them: checked once for all layers, if they use them."""
        return window.timeline(times) if self.settings.time_encoding == "gsm" else times

    def kernel_times(self, window: Window) -> tuple[Tensor, Tensor]:
        """The times of the past rows and of the decoder's steps, from where the `clock` starts."""
        origin = window.times[:, :1] if self.settings.clock == "window" else 0
        return window.times - origin, window.future_times[:, -self.steps :] - origin

    def network(self, window: Window) -> Tensor:
        past, future = self.kernel_times(window)
        x = self.embedding(torch.cat([window.values, ~window.present], -1))
        x = self._with_time(x, past)
        past_events = self._for_layers(window, past)
        memory = self.encoder(x, lambda layer, x: layer(x, past_events))

        # Every step of the horizon starts from the newest row, and differs by its time alone.
        y = self.query(memory[:, -1:]).expand(-1, self.steps, -1)
        y = self._with_time(y, future)
        future_events = self._for_layers(window, future)

        def attend_to_past(layer: nn.Module, y: Tensor) -> Tensor:
            return layer(y, future_events, memory=memory, memory_times=past_events)

        y = self.decoder(y, attend_to_past)
        if self.own is not None:
            y = self.own(y, lambda layer, y: layer(y, future_events))
        out = self.out(y)
        return out[:, 0] if self.statistics.classes else out
