"""A point process on a neural ODE (Chen, Amos and Nickel, 2021), without the paper's space."""

import torch
from pydantic import Field
from torch import Tensor, nn

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.flowing import FlowingLaw
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.starting_values import inverse_softplus, start_at, type_shares
from python_models.events.scope import Scope
from python_models.settings import Count, Width

SHORT_GAP = 0.25  # in mean gaps


class ODETPPSettings(EventSettings):
    epochs: Count = 15
    d_model: Width = 32
    solver_steps: int = Field(2, ge=1, le=64)  # of the midpoint rule, over each gap


class Dynamics(nn.Module):
    """dh/ds = f(h), in the time s = log(1 + tau / SHORT_GAP), in which no gap is very long."""

    def __init__(self, width: int, steps: int) -> None:
        super().__init__()
        self.steps = steps
        self.slope = nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width))

    def forward(self, state: Tensor, tau: Tensor) -> Tensor:
        """The state [..., d], tau [..., 1] later."""
        step = torch.log1p(tau / SHORT_GAP) / self.steps
        for _ in range(self.steps):
            middle = torch.addcmul(state, step, self.slope(state), value=0.5)
            state = torch.addcmul(state, step, self.slope(middle))
        return state


class ODETPP(IntensityModel[ODETPPSettings]):
    """The state follows the ODE between events, and jumps by a GRU cell at each."""

    Settings = ODETPPSettings

    def __init__(self, settings: ODETPPSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        self.embedding = EventEmbedding(statistics, width)
        self.dynamics = Dynamics(width, settings.solver_steps)
        self.jump = nn.GRU(width, width)
        self.readout = nn.Linear(width, statistics.num_types)

    @property
    def floats_per_event(self) -> int:
        return max(self.statistics.num_types, 2 * self.settings.d_model)

    def prepare(self, train: Sequences) -> None:
        start_at(self.readout, inverse_softplus(type_shares(train, self.statistics.num_types)))

    def _update(self, state: Tensor, event: Tensor, gap: Tensor) -> Tensor:
        before = self.dynamics(state, gap.clamp(min=0)[..., None]).tanh()
        one_step = (1, -1, self.settings.d_model)  # every row is a sequence of one event
        after, _ = self.jump(event.reshape(one_step), before.reshape(one_step))
        return after.view_as(before)

    def _logits(self, state: Tensor, tau: Tensor) -> Tensor:
        return self.readout(self.dynamics(state, tau))

    def law(self, scope: Scope) -> Law:
        state = scope.fold(self, self._update, self.settings.d_model, self.embedding(scope))
        return FlowingLaw(state, self._logits, self.statistics.num_types)
