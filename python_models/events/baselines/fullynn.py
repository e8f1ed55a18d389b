"""The fully neural point process (Omi, Ueda and Aihara, 2019): a network gives the integrated rate."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.parts.history_gru import HistoryGRU
from python_models.events.parts.starting_values import inverse_softplus, start_at, type_shares
from python_models.events.scope import Scope
from python_models.settings import Depth, Width

SHORT_GAP = 0.05  # in mean gaps. The network sees log(tau + SHORT_GAP)
STEADY_SHARE = 0.7  # of the starting rate, which the steady term gives


class FullyNNSettings(EventSettings):
    d_model: Width = 32
    layers: Depth = 2


class Curve(NamedTuple):
    """A function of the gap, and its derivative."""

    value: Tensor
    slope: Tensor

    def tanh(self) -> "Curve":
        value = self.value.tanh()
        return Curve(value, (1 - value.square()) * self.slope)


class RisingLinear(nn.Linear):
    """A linear map with positive weights, which keeps a curve rising."""

    def along(self, curve: Curve) -> Curve:
        weight = self.weight.abs()
        return Curve(curve.value @ weight.T + self.bias, curve.slope @ weight.T)


class IntegralNetwork(nn.Module):
    """For each type, a curve that rises with the gap."""

    def __init__(self, width: int, layers: int, num_types: int) -> None:
        super().__init__()
        self.from_state = nn.Linear(width, width)
        self.from_gap = RisingLinear(1, width)
        self.hidden = nn.ModuleList(RisingLinear(width, width) for _ in range(layers - 1))
        self.out = RisingLinear(width, num_types)
        self.level = nn.Linear(width, num_types)
        self.steady = nn.Linear(width, num_types)

    def forward(self, state: Tensor, tau: Tensor) -> Curve:
        """[..., 1, d] and [..., Q, 1] -> [..., Q, K]"""
        x = self.from_gap.along(Curve(torch.log(tau + SHORT_GAP), 1 / (tau + SHORT_GAP)))
        x = Curve(x.value + self.from_state(state), x.slope).tanh()
        for layer in self.hidden:
            assert isinstance(layer, RisingLinear)
            x = layer.along(x).tanh()
        x = self.out.along(x)
        logits = x.value + self.level(state)
        # A tanh levels off. Without the steady rate, some of the chance would be of no event ever.
        steady = softplus(self.steady(state)) + 1e-12
        return Curve(softplus(logits) + steady * tau, logits.sigmoid() * x.slope + steady)


class IntegralLaw(Law):
    """The network's curve, less its value at 0, is the integral of the rate."""

    closed_form = True

    def __init__(self, network: IntegralNetwork, state: Tensor) -> None:
        super().__init__(state[..., 0])
        self.network = network
        self.state = state[..., None, :]
        self.at_zero = self._curve(torch.zeros_like(self.like)[..., None]).value

    def _curve(self, tau: Tensor) -> Curve:
        return self.network(self.state, tau[..., None])

    def log_rates(self, tau: Tensor) -> Tensor:
        return self._curve(tau).slope.log()

    def integral(self, tau: Tensor) -> Tensor:
        return self.log_rates_and_integral(tau)[1]

    def log_rates_and_integral(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        curve = self._curve(tau[..., None])
        return curve.slope.squeeze(-2).log(), (curve.value - self.at_zero).sum((-2, -1))


class FullyNN(IntensityModel[FullyNNSettings]):
    Settings = FullyNNSettings

    def __init__(self, settings: FullyNNSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        self.reader = HistoryGRU(statistics, settings.d_model)
        self.network = IntegralNetwork(settings.d_model, settings.layers, statistics.num_types)

    @property
    def floats_per_event(self) -> int:
        return max(self.statistics.num_types, self.settings.d_model)

    def prepare(self, train: Sequences) -> None:
        shares = type_shares(train, self.statistics.num_types)
        start_at(self.network.steady, inverse_softplus(STEADY_SHARE * shares))
        start_at(self.network.level, inverse_softplus((1 - STEADY_SHARE) * shares))

    def law(self, scope: Scope) -> Law:
        return IntegralLaw(self.network, self.reader(scope))
