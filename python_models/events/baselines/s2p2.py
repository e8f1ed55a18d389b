"""The state-space point process (Chang et al., 2025): a stack of latent linear Hawkes layers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, softplus

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.flowing import FlowingLaw
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.scan import linear_scan
from python_models.events.parts.starting_values import inverse_softplus, start_at, type_shares
from python_models.events.scope import Scope
from python_models.settings import Count, Depth, Width

SLOWEST = 0.03  # of the starting decays, per mean gap
FASTEST = 30.0
FADED = -30.0  # the log of a factor that is as good as 0


class S2P2Settings(EventSettings):
    epochs: Count = 20
    d_model: Width = 32
    d_state: Width = 16  # complex numbers in each layer
    layers: Depth = 2


def as_complex(parts: Tensor) -> Tensor:
    """[..., 2 P] -> [..., P]"""
    return torch.complex(*parts.chunk(2, -1))


def as_real(numbers: Tensor) -> Tensor:
    return torch.cat([numbers.real, numbers.imag], -1)


class State(NamedTuple):
    """Of one layer, just after an event. Both are [..., P]."""

    x: Tensor  # complex
    speed: Tensor  # scales the layer's eigenvalues until the next event

    def packed(self) -> Tensor:
        return torch.cat([as_real(self.x), self.speed], -1)

    @classmethod
    def unpacked(cls, values: Tensor) -> "State":
        real, imaginary, speed = values.chunk(3, -1)
        return cls(torch.complex(real, imaginary), speed)


class Signal(NamedTuple):
    """What one layer hands to the next, [B, N, d], on either side of each event."""

    before: Tensor
    after: Tensor


class LinearHawkesLayer(nn.Module):
    """dx = Lambda (x + B u) dt + E a dN, with Lambda diagonal and complex, and a an event's mark.

    Over a gap, the input u is held at its value at the gap's end.
    """

    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        self.log_decay = nn.Parameter(torch.linspace(math.log(SLOWEST), math.log(FASTEST), size))
        self.turn = nn.Parameter(torch.rand(size))  # Lambda's imaginary part, over its decay
        self.speed = nn.Linear(width, size)
        self.drive = nn.Linear(width, 2 * size, bias=False)  # B
        self.impulse = nn.Linear(width, 2 * size, bias=False)  # E
        self.read = nn.Linear(2 * size, width)
        self.skip = nn.Parameter(torch.ones(width))
        self.norm = nn.LayerNorm(width)

    def _decay_over(self, speed: Tensor, tau: Tensor) -> Tensor:
        """exp(Lambda tau)"""
        log_size = (-self.log_decay.exp() * speed * tau).clamp(min=FADED)
        size = log_size.exp()
        angle = log_size * self.turn
        return torch.complex(size * angle.cos(), size * angle.sin())

    def flow(self, state: State, u: Tensor, tau: Tensor) -> Tensor:
        """x, tau [..., 1] after the event."""
        drive = as_complex(self.drive(u))
        return self._decay_over(state.speed, tau) * (state.x + drive) - drive

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        return self.norm(gelu(self.read(as_real(x)) + self.skip * u) + u)

    def forward(self, u: Signal, marks: Tensor, scope: Scope) -> tuple[State, Signal]:
        gaps = scope.gaps.clamp(min=0)[..., None]
        speed = softplus(self.speed(u.after))
        impulse = as_complex(self.impulse(marks))

        def whole() -> Tensor:
            # A gap runs at the speed set before it. A first event's gap is 0, so any will do there.
            decay = self._decay_over(speed.roll(1, 1), gaps)
            added = (decay - 1) * as_complex(self.drive(u.before)) + impulse
            return State(linear_scan(decay, added), speed).packed()

        def step(last: Tensor) -> Tensor:
            return State(self.flow(State.unpacked(last), u.before, gaps) + impulse, speed).packed()

        state = State.unpacked(scope.carry(self, whole, step))
        before = self.output(state.x - impulse, u.before)
        return state, Signal(before, self.output(state.x, u.after))


class S2P2(IntensityModel[S2P2Settings]):
    Settings = S2P2Settings

    def __init__(self, settings: S2P2Settings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        self.embedding = EventEmbedding(statistics, width)
        self.first_input = nn.Parameter(torch.zeros(width))
        self.layers = nn.ModuleList(
            LinearHawkesLayer(width, settings.d_state) for _ in range(settings.layers)
        )
        self.readout = nn.Linear(width, statistics.num_types)

    @property
    def floats_per_event(self) -> int:
        return max(self.statistics.num_types, 4 * self.settings.d_model, 8 * self.settings.d_state)

    def prepare(self, train: Sequences) -> None:
        start_at(self.readout, inverse_softplus(type_shares(train, self.statistics.num_types)))

    def _logits(self, states: Tensor, tau: Tensor) -> Tensor:
        u: Tensor = self.first_input
        for layer, state in zip(self.layers, states.chunk(len(self.layers), -1), strict=True):
            assert isinstance(layer, LinearHawkesLayer)
            u = layer.output(layer.flow(State.unpacked(state), u, tau), u)
        return self.readout(u)

    def law(self, scope: Scope) -> Law:
        marks = self.embedding(scope)
        constant = self.first_input.expand_as(marks)
        signal = Signal(constant, constant)
        states = []
        for layer in self.layers:
            state, signal = layer(signal, marks, scope)
            states.append(state.packed())
        return FlowingLaw(torch.cat(states, -1), self._logits, self.statistics.num_types)
