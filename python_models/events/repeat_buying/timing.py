"""A `RepeatLaw` after each event of a scope: when the next one comes, and whether."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from python_models.data.sequences import Array
from python_models.data.statistics import EventStatistics
from python_models.events.abilities import CountFormula, ForecastWindow
from python_models.events.laws.unwatched import PausesAhead
from python_models.events.parts.scan import linear_scan
from python_models.events.parts.traits import traits_of
from python_models.events.repeat_buying.law import NextEvent, RepeatLaw, Standing
from python_models.events.scope import Scope
from tppkernels.ops.rowwise.piecewise import exposure

MOST_RUNGS = 48
RUNG_RATIO = 1.3
LEAST_WATCHED = 1e-6  # the share of a piece


def _with_ladder(knots: Array, statistics: EventStatistics) -> Array:
    """The knots, and a log scale from their middle on, along which the simple law fades."""
    low = max(knots[len(knots) // 2], statistics.never * 1e-6)
    rungs = min(math.ceil(math.log(statistics.never / low, RUNG_RATIO)), MOST_RUNGS)
    ladder = np.geomspace(low, statistics.never, rungs + 1)[1:]
    return np.unique(np.append(knots, ladder).astype(np.float32))


class _Watched(NamedTuple):
    """The law learns a rate from events per time watched, so its clocks stand still in pauses."""

    ages: Tensor  # [B, N]
    first_ages: Tensor  # of the rows' first events
    of_gaps: Tensor | None  # [B, N, 1]: the share of the gap before each event. None for all of it

    @classmethod
    def of(cls, scope: Scope, pauses: PausesAhead | None) -> "_Watched":
        if pauses is None:
            return cls(scope.ages, scope.background.age, None)
        ages = scope.ages - pauses.paused_since(scope.ages)
        in_row = scope.times - pauses.paused_since(scope.times)
        gaps = scope.gaps.clamp(min=1e-30)
        of_gaps = (1 - pauses.paused_since(gaps) / gaps).clamp(min=0)
        return cls(ages, (ages - in_row).clamp(min=0), of_gaps[..., None])


class RepeatTiming(nn.Module):
    """Gives the law as a constant rate in each piece of the gap: those of `knots`, cut finer."""

    knots: Tensor

    def __init__(self, law: RepeatLaw, statistics: EventStatistics, knots: Array) -> None:
        super().__init__()
        self.law = law
        self.statistics = statistics
        finer = torch.tensor(_with_ladder(knots, statistics))
        self.register_buffer("knots", finer, persistent=False)

    def _operational_time(self, speeds: Tensor, scope: Scope, watched: _Watched) -> Tensor:
        """[B, N]: since each sequence's first event. The state is that time, and then the speeds."""
        forgetting = self.law.forgetting

        def running_sums(spent: Tensor) -> Tensor:
            if not forgetting:
                return spent.cumsum(1)
            return linear_scan(torch.full_like(spent[:1], 1 - forgetting), spent)

        def whole() -> Tensor:
            next_gaps = scope.gaps.roll(-1, 1)
            spent = (speeds * exposure(self.knots, next_gaps)).sum(-1, keepdim=True)
            spent = spent if watched.of_gaps is None else spent * watched.of_gaps.roll(-1, 1)
            elapsed = nn.functional.pad(running_sums(spent[:, :-1]), (0, 0, 1, 0))
            return torch.cat([elapsed, speeds], -1)

        def step(before: Tensor) -> Tensor:
            elapsed = before[..., :1]
            last_speeds = before[..., 1:]
            spent = (last_speeds * exposure(self.knots, scope.gaps)).sum(-1, keepdim=True)
            spent = spent if watched.of_gaps is None else spent * watched.of_gaps
            return torch.cat([spent.add(elapsed, alpha=1 - forgetting), speeds], -1)

        out_of_sight = self.law.usual_operational_time(scope.background.skipped, watched.first_ages)
        if forgetting:
            out_of_sight = out_of_sight * (1 - forgetting) ** scope.positions.double()
        return out_of_sight + scope.carry(self, whole, step)[..., 0]

    def forward(self, scope: Scope, speed_factors: Tensor | None = None) -> NextEvent:
        """`speed_factors` [B, N, P] make operational time run faster after each event."""
        usual = scope.unchanging(self, lambda: self.law.speeds(self.knots))
        usual = usual.expand(*scope.types.shape, -1)
        speeds = usual if speed_factors is None else speed_factors * usual
        pauses = PausesAhead.of(scope)
        watched = _Watched.of(scope, pauses)
        standing = Standing(
            repeats=scope.repeats,
            ages=watched.ages,
            operational_time=self._operational_time(speeds, scope, watched),
            traits=traits_of(self.statistics, scope.features, scope.times),
        )
        if pauses is None:
            return self.law.next_event(standing, self.knots, speeds)
        shares = pauses.shares_of_pieces(self.knots).clamp(min=LEAST_WATCHED)
        event = self.law.next_event(standing, self.knots, speeds * shares, shares)
        return event._replace(rates=event.rates / shares)

    def count_formula(self) -> CountFormula | None:
        """It holds without `speed_factors`, and gives [B, 1]."""
        is_poisson = self.law.regularity == 1 and not self.law.forgetting
        return self._mean_counts if is_poisson else None

    def _mean_counts(self, window: ForecastWindow) -> Tensor:
        scope = window.scope
        now = scope.ages + window.start
        if (pauses := PausesAhead.of(scope)) is not None:
            now = now - pauses.paused_since(scope.ages) - pauses.paused_until(window.start)
        traits = traits_of(self.statistics, scope.features, now)
        standing = Standing(scope.repeats, ages=now, operational_time=now, traits=traits)
        return window.chance * self.law.count_given_any(standing, window.limit - window.start)
