"""The classical multivariate Hawkes process with exponential kernels (Hawkes, 1971)."""

import math
from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor, nn

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.abilities import CountFormula, ForecastWindow
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.base import Law
from python_models.events.laws.families import ExpDecayLaw
from python_models.events.parts.starting_values import type_shares
from python_models.events.scope import Scope
from python_models.settings import Count, LearningRate

MOST_SOLVED_TYPES = 100
LOG_DECAYS = (-20, 14)  # the least and the most, in model time
LOG_BASES = (-40, 30)  # likewise
LOG_ZERO = -200  # whose exponential is 0 in float32
LEAST_CONTEXT = 1024
MOST_CONTEXT = 65536
CONTEXT_FLOATS = 2**18  # events times types, beyond the least context
CONTEXT_MEMORIES = 160  # a window's history, a quarter of it, then spans 40 times 1 / decay


class StandardErrors(NamedTuple):
    """In model time, and inf where there is none. A fit stores each as a buffer of its name."""

    base_error: Tensor  # [K]
    branching_error: Tensor  # [K, K]
    decay_error: Tensor  # [K]
    ratio_error: Tensor  # []: of the branching ratio

    @classmethod
    def unknown(cls, num_types: int) -> "StandardErrors":
        shapes = [(num_types,), (num_types, num_types), (num_types,), ()]
        return cls(*(torch.full(shape, math.inf) for shape in shapes))


class HawkesSettings(EventSettings):
    epochs: Count = 40  # the most rounds of the optimiser
    learning_rate: LearningRate = 0.1
    weight_decay: float = Field(0, ge=0)
    context: int = Field(MOST_CONTEXT, ge=4, le=MOST_CONTEXT)  # the most, in scores and forecasts
    decay: float | None = Field(None, gt=0)  # per unit of time: holds every type's decay fixed


class Hawkes(IntensityModel[HawkesSettings]):
    """rate_k(t) = base_k + sum over t_j < t of branching[c_j, k] decay_k exp(-decay_k (t - t_j))"""

    Settings = HawkesSettings
    ignored_options = ("covariates", "features", "amount")

    def __init__(self, settings: HawkesSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        num_types = statistics.num_types
        self.log_base = nn.Parameter(torch.zeros(num_types))
        self.log_decay = nn.Parameter(torch.zeros(num_types))
        log_branching = torch.full((num_types, num_types), -math.log(2 * num_types))
        self.log_branching = nn.Parameter(log_branching)
        for name in StandardErrors._fields:
            self.register_buffer(name, None)
        self._needed_context = self._context_without_maximum()

    @property
    def is_classical(self) -> bool:
        """False for a subclass. That may have its own law or loss, so gradient descent trains it."""
        return type(self) is Hawkes

    def _context_without_maximum(self) -> int:
        """Gradient descent needs many windows, so it does not take the default's long ones."""
        is_default = self.settings.context == MOST_CONTEXT
        return LEAST_CONTEXT if is_default and not self.is_classical else self.settings.context

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: object) -> None:
        """Only the weights of a maximum-likelihood fit come with standard errors."""
        if any(prefix + name in state for name in self._parameters):
            has_errors = f"{prefix}ratio_error" in state
            errors = StandardErrors.unknown(self.statistics.num_types)
            for name, error in errors._asdict().items():
                self.register_buffer(name, error.to(self.device) if has_errors else None)
        super()._load_from_state_dict(state, prefix, *rest)
        if self.ratio_error is None:
            self._needed_context = self._context_without_maximum()
        else:
            self._needed_context = self._context_for_slowest_decay()

    def _context_for_slowest_decay(self) -> int:
        is_excited = (self.log_branching > LOG_ZERO).any(0)
        slowest = self.log_decay.detach().masked_fill(~is_excited, math.inf).min().exp()
        events = min(float(CONTEXT_MEMORIES / slowest), CONTEXT_FLOATS / self.statistics.num_types)
        return max(int(events), LEAST_CONTEXT)

    @property
    def context(self) -> int:
        """The fit saw whole sequences, so the model must see as far back as its kernels reach."""
        return min(self.settings.context, self._needed_context)

    @property
    def standard_errors(self) -> StandardErrors | None:
        if self.ratio_error is None:
            return None
        return StandardErrors(*(self.get_buffer(name).cpu() for name in StandardErrors._fields))

    def prepare(self, train: Sequences) -> None:
        start = (type_shares(train, self.statistics.num_types) / 2).log()
        self.log_base.data.copy_(start)
        self.log_branching.data.copy_(start)

    def process(self) -> dict[str, Tensor]:
        """base, jump and decay in the data's own unit, as `simulate` takes them."""
        unit = self.statistics.mean_gap
        decay = self.log_decay.clamp(*LOG_DECAYS).exp()
        rates = {
            "base": self.log_base.exp(),
            "jump": self.log_branching.exp() * decay,
            "decay": decay,
        }
        return {name: rate.detach().cpu() / unit for name, rate in rates.items()}

    def count_formula(self) -> CountFormula | None:
        is_solvable = not self.can_end and self.statistics.num_types <= MOST_SOLVED_TYPES
        return self._mean_counts if is_solvable else None

    def _mean_counts(self, window: ForecastWindow) -> Tensor:
        """The mean excitation e and the mean counts n follow a linear equation:

        n' = base + e, and e' = n' jump - decay e.
        """
        num_types = self.statistics.num_types
        base = self.log_base.clamp(*LOG_BASES).exp().double()
        decay = self.log_decay.clamp(*LOG_DECAYS).exp().double()
        jump = self.log_branching.exp().double() * decay
        # On the row (e, 1, n).
        change = base.new_zeros(2 * num_types + 1, 2 * num_types + 1)
        rates = torch.cat([torch.eye(num_types, device=self.device), base[None]])
        change[: num_types + 1, :num_types] = rates @ jump
        change[:num_types, :num_types] -= torch.diag(decay)
        change[: num_types + 1, num_types + 1 :] = rates
        start = window.start.float().clamp(min=1e-30)
        excited = window.law.rates(start[..., None])[:, 0].double() - base
        state = nn.functional.pad(excited, (0, 1), value=1)
        flow = torch.linalg.matrix_exp(change * (window.limit - window.start)[..., None])
        return (state @ flow[:, : num_types + 1, num_types + 1 :])[:, 0]

    def law(self, scope: Scope) -> Law:
        log_decay = self.log_decay.clamp(*LOG_DECAYS)
        decay = log_decay.exp()
        num_types = self.statistics.num_types
        # An event of an unknown type excites nothing.
        by_type = nn.functional.pad(self.log_branching + log_decay, (0, 0, 0, 1), value=LOG_ZERO)
        log_jumps = by_type[scope.types]

        def whole() -> Tensor:
            """The excitation after each event, and that from strictly earlier times, in linear time."""
            faded = decay.double() * scope.times[..., None]
            sums = nn.functional.pad((log_jumps + faded).logcumsumexp(1), (0, 0, 1, 0), value=-1e30)
            earlier = torch.searchsorted(scope.times, scope.times)[..., None].expand_as(faded)
            log_excited = sums[:, 1:] - faded
            log_before_ties = sums.gather(1, earlier) - faded
            return torch.cat([log_excited, log_before_ties], -1).exp().float()

        def step(state: Tensor) -> Tensor:
            gaps = scope.gaps[..., None]
            left = state[..., :num_types] * torch.exp(-decay * gaps.clamp(min=0))
            excited = left + log_jumps.exp()
            before_ties = torch.where(gaps == 0, state[..., num_types:], left)
            return torch.cat([excited, before_ties], -1)

        excited, before_ties = scope.carry(self, whole, step).split(num_types, -1)
        return ExpDecayLaw(self.log_base.clamp(*LOG_BASES).exp(), excited, decay, before_ties)
