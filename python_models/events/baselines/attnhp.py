"""The attentive neural Hawkes process (Yang, Mei and Eisner, 2022)."""

from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor, nn

import tppkernels as tk
from python_models.blocks import sinusoids
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.families import SoftplusLaw
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.starting_values import inverse_softplus, start_at, type_shares
from python_models.events.scope import Scope
from python_models.settings import Count, Depth, Width

FINEST = 0.25  # the shortest wavelength of the time embedding, over 2 pi, in mean gaps
ROWS_AT_ONCE = 1024  # in thinning, where each row takes a copy of its keys


class AttNHPSettings(EventSettings):
    epochs: Count = 15
    context: int = Field(256, ge=4, le=1024)  # its masks are quadratic
    d_model: Width = 32
    d_time: Width = 16
    layers: Depth = 2


class Memory(NamedTuple):
    k: Tensor  # [R, 1, L, D]
    v: Tensor
    seen: Tensor  # [R, N, L], true where a position sees a key


class Layer(nn.Module):
    """x + tanh(sum_j v_j a_j / (1 + sum_j a_j)), where q, k and v also see the time's embedding."""

    def __init__(self, width: int, time_width: int) -> None:
        super().__init__()
        self.query = nn.Linear(width + time_width, width)
        self.key_value = nn.Linear(width + time_width, 2 * width)

    def forward(self, x: Tensor, clock: Tensor, memory: Memory) -> Tensor:
        """x and clock are [R, N, Q, ...]. The 1 in the denominator is a key of zeros."""
        q = self.query(torch.cat([x, clock], -1)).flatten(1, 2)[:, None]
        k = nn.functional.pad(memory.k, (0, 0, 1, 0))
        v = nn.functional.pad(memory.v, (0, 0, 1, 0))
        seen = nn.functional.pad(memory.seen, (1, 0), value=True).repeat_interleave(x.shape[2], 1)
        attended = nn.functional.scaled_dot_product_attention(q, k, v, seen[:, None])
        return x + attended.view_as(x).tanh()


class AttentiveLaw(SoftplusLaw):
    """Embeds a possible event at each time, from the events so far."""

    def __init__(self, model: "AttNHP", times: Tensor, memories: list[Memory]) -> None:
        super().__init__(times.float())
        self.model = model
        self.memories = memories
        self.times = times.reshape(len(memories[0].k), -1)

    def _logits(self, times: Tensor, memories: list[Memory]) -> Tensor:
        x = self.model.possible.expand(*times.shape, -1)
        clock = self.model.clock(times)
        for layer, memory in zip(self.model.layers, memories, strict=True):
            x = layer(x, clock, memory)
        return self.model.readout(x)

    def logits(self, tau: Tensor) -> Tensor:
        times = self.times[..., None] + tau.reshape(*self.times.shape, -1)
        return self._logits(times, self.memories).view(*tau.shape, -1)

    def intensity(self) -> tk.intensity.Intensity:
        def logits(rows: Tensor, tau: Tensor) -> Tensor:
            memories = [Memory(k[rows], v[rows], seen[rows]) for k, v, seen in self.memories]
            times = self.times[rows] + tau[:, None]
            return self._logits(times[..., None], memories)[:, 0, 0]

        def rates(rows: Tensor, tau: Tensor) -> Tensor:
            parts = map(logits, rows.split(ROWS_AT_ONCE), tau.split(ROWS_AT_ONCE))
            return nn.functional.softplus(torch.cat(list(parts)))

        return tk.intensity.Callback(
            rates, len(self.times), self.model.statistics.num_types, device=self.times.device
        )


class AttNHP(IntensityModel[AttNHPSettings]):
    Settings = AttNHPSettings

    def __init__(self, settings: AttNHPSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        self.embedding = EventEmbedding(statistics, width)
        self.possible = nn.Parameter(torch.zeros(width))
        self.layers = nn.ModuleList(Layer(width, settings.d_time) for _ in range(settings.layers))
        self.readout = nn.Linear(width, statistics.num_types)

    @property
    def floats_per_event(self) -> int:
        return max(self.statistics.num_types, 4 * self.settings.d_model)

    def prepare(self, train: Sequences) -> None:
        start_at(self.readout, inverse_softplus(type_shares(train, self.statistics.num_types)))

    def clock(self, times: Tensor) -> Tensor:
        return sinusoids(times / FINEST, self.settings.d_time)

    def law(self, scope: Scope) -> Law:
        x = self.embedding(scope)
        clock = self.clock(scope.times)
        memories = []
        for layer in self.layers:
            assert isinstance(layer, Layer)
            k, v = layer.key_value(torch.cat([x, clock], -1))[:, None].chunk(2, -1)
            k, v, seen, earlier = scope.in_view(scope.remember(layer, k, v))
            memories.append(Memory(k, v, seen))
            if len(memories) < len(self.layers):
                shape = (*seen.shape[:2], 1, -1)
                x = layer(x.reshape(shape), clock.reshape(shape), Memory(k, v, earlier)).view_as(x)
        return AttentiveLaw(self, scope.times, memories)
