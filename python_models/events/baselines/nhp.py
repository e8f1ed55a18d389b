"""The neural Hawkes process (Mei and Eisner, 2017): an LSTM whose cells decay between events."""

import torch
from torch import Tensor, nn
from torch.autograd.function import FunctionCtx
from torch.nn.functional import softplus

import tppkernels as tk
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.families import SoftplusLaw
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.starting_values import inverse_softplus, start_at, type_shares
from python_models.events.scope import Scope
from python_models.settings import Count, Width


class NHPSettings(EventSettings):
    epochs: Count = 20
    d_model: Width = 32


def faded(state: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """The cell and the hidden state, tau [..., 1] after a state of (cell, target, decay, gate)."""
    cell, target, decay, gate = state.chunk(4, -1)
    now = torch.addcmul(target, cell - target, (decay * -tau).clamp(min=-30).exp())
    return now, gate * now.tanh()


class Faded(torch.autograd.Function):
    """The hidden state of `faded` at many times, [..., Q, d], in half of autograd's passes."""

    @staticmethod
    def forward(ctx: FunctionCtx, state: Tensor, tau: Tensor) -> Tensor:
        cell, target, decay, gate = state[..., None, :].chunk(4, -1)
        left = (decay * -tau[..., None]).clamp_(min=-30).exp_()
        squashed = torch.addcmul(target, cell - target, left).tanh_()
        ctx.save_for_backward(state, tau, left, squashed)
        return gate * squashed

    @staticmethod
    def backward(ctx: FunctionCtx, grad: Tensor) -> tuple[Tensor, None]:
        state, tau, left, squashed = ctx.saved_tensors  # type: ignore[attr-defined]
        cell, target, _, gate = state.chunk(4, -1)
        work = grad * squashed
        of_gate = work.sum(-2)
        of_now = torch.addcmul(grad, work, squashed, value=-1, out=work).sum(-2) * gate
        of_cell = work.mul_(left).sum(-2) * gate
        of_decay = work.mul_(tau[..., None]).sum(-2) * gate * (target - cell)
        return torch.cat([of_cell, of_now - of_cell, of_decay, of_gate], -1), None


class CellIntensity(tk.intensity.Intensity):
    """Each hidden unit is monotone in tau, which proves a bound on any window."""

    def __init__(self, state: Tensor, readout: nn.Linear) -> None:
        self.state = state
        self.readout = readout
        self.batch_size = len(state)
        self.num_types = readout.out_features
        self.device = state.device
        self.dtype = state.dtype

    def _hidden(self, rows: Tensor, tau: Tensor) -> Tensor:
        _, hidden = faded(self.state[rows], tau.float()[:, None])
        return hidden

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        return softplus(self.readout(self._hidden(rows, tau)))

    def upper_bound(self, rows: Tensor, start: Tensor, end: Tensor) -> Tensor:
        at_start = self._hidden(rows, start)
        at_end = self._hidden(rows, end)
        middle = (at_start + at_end) / 2
        radius = (at_start - at_end).abs() / 2
        return softplus(self.readout(middle) + radius @ self.readout.weight.abs().T)


class CellLaw(SoftplusLaw):
    def __init__(self, state: Tensor, readout: nn.Linear) -> None:
        super().__init__(state[..., 0])
        self.state = state
        self.readout = readout

    def logits(self, tau: Tensor) -> Tensor:
        return self.readout(Faded.apply(self.state, tau))

    def intensity(self) -> tk.intensity.Intensity:
        return CellIntensity(self.state.flatten(0, -2), self.readout)


class NHP(IntensityModel[NHPSettings]):
    Settings = NHPSettings

    def __init__(self, settings: NHPSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        self.embedding = EventEmbedding(statistics, width)
        self.from_event = nn.Linear(width, 7 * width)
        self.from_hidden = nn.Linear(width, 7 * width, bias=False)
        self.readout = nn.Linear(width, statistics.num_types)

    def prepare(self, train: Sequences) -> None:
        start_at(self.readout, inverse_softplus(type_shares(train, self.statistics.num_types)))

    def _update(self, state: Tensor, event: Tensor, gap: Tensor) -> Tensor:
        width = self.settings.d_model
        cell, hidden = faded(state, gap.clamp(min=0)[..., None])
        inputs = event + self.from_hidden(hidden)
        gates, candidate, decay = inputs.split([5 * width, width, width], -1)
        keep, take, gate = gates.sigmoid().split([2 * width, 2 * width, width], -1)
        candidate = candidate.tanh()
        # The cell and its target are updated side by side, each with its own gates.
        target = state[..., width : 2 * width]
        before = torch.cat([cell, target], -1)
        cells = torch.addcmul(keep * before, take, torch.cat([candidate, candidate], -1))
        return torch.cat([cells, softplus(decay), gate], -1)

    def law(self, scope: Scope) -> Law:
        events = self.from_event(self.embedding(scope))
        state = scope.fold(self, self._update, 4 * self.settings.d_model, events)
        return CellLaw(state, self.readout)
