"""How the `steps` head corrects a simple law.

The network sets the speed of a sequence's operational time. A sequence's rate is learned from its
events per unit of that time, so events that the speed explains do not raise the rate once more.
A plain factor on the rate would: its futures feed on their own draws, and some run away.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from python_models.data.sequences import Array, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.parts.repeats import RepeatLaw, Standing
from python_models.events.parts.starting import UntrainedLaw
from python_models.events.parts.traits import traits_of
from python_models.events.scope import Scope
from tppkernels.ops.rowwise.piecewise import exposure, piece_of

MOST_RUNGS = 48
RUNG_RATIO = 1.3
CHANCE_EVIDENCE = 9.0  # three standard errors, squared
SPEED_SPREAD = 0.1  # of the prior on the corrections to the log speed
ENDING_SPREAD = 0.3  # and on those to the log odds of ending
OCTAVES = 32
FEWEST_WAITS = 16  # that share an octave's prior, so that none gets a huge gradient


class Timing(NamedTuple):
    """When the next event comes, if it does. `Law` says what `ending` and `penalty` are."""

    knots: Tensor  # [P]
    log_rates: Tensor  # [B, N, P]
    ending: Tensor | float
    penalty: Tensor | float


def _octave(repeats: Tensor) -> Tensor:
    """floor(log2(repeats + 1)). The further half keeps rounding away from the powers of two."""
    return (repeats + 1.5).log2().long()


def _cost(spreads: Tensor) -> Tensor:
    """Normal near 0, with a heavy tail.

    A correction that the data calls for may be huge, as where one type sets off a burst and the
    others do not. A normal prior would hold it back, and counts would come out a fifth too high.
    """
    return torch.log1p(spreads.square()) / 2


def head_knots(statistics: EventStatistics, pieces: int) -> Array:
    """The last piece's correction holds for all longer waits, so it must rest on enough events."""
    knots = statistics.knots_through_silence(pieces)
    sparse = np.inf if statistics.silence is None else statistics.silence.sparse_from
    return knots[knots <= sparse / statistics.mean_gap]


def _with_ladder(knots: Array, statistics: EventStatistics) -> Array:
    """The knots, and a log scale from their middle on, along which the simple law fades."""
    low = max(knots[len(knots) // 2], statistics.never * 1e-6)
    rungs = min(math.ceil(math.log(statistics.never / low, RUNG_RATIO)), MOST_RUNGS)
    ladder = np.geomspace(low, statistics.never, rungs + 1)[1:]
    return np.unique(np.append(knots, ladder).astype(np.float32))


class Correction(nn.Module):
    """From a correction on each of the head's pieces to rates on the finer pieces of `knots`."""

    head_knots: Tensor
    knots: Tensor
    pieces: Tensor  # the head's piece that each of `knots` lies in
    log_factors: Tensor  # fixed before training
    waits_by_octave: Tensor  # in the training data

    def __init__(
        self, law: RepeatLaw, statistics: EventStatistics, knots: Array, factors_are_speeds: bool
    ) -> None:
        super().__init__()
        self.factors_are_speeds = factors_are_speeds
        self.law = law
        self.statistics = statistics
        coarse = torch.tensor(knots).float()
        fine = torch.tensor(_with_ladder(knots, statistics))
        self.register_buffer("head_knots", coarse, persistent=False)
        self.register_buffer("knots", fine, persistent=False)
        self.register_buffer("pieces", piece_of(coarse, fine), persistent=False)
        self.register_buffer("log_factors", torch.zeros(len(knots)))
        self.register_buffer("waits_by_octave", torch.ones(OCTAVES))

    def prepare(self, train: Sequences) -> None:
        """Scales the pieces in which the simple law is wrong by more than chance, as in a burst."""
        knots = self.head_knots.cpu().double().numpy()
        start = UntrainedLaw.of(train, self.statistics, knots, self.law)
        log_factors = np.log(start.factors())
        # The Poisson deviance of each piece's count from what the law expects.
        evidence = 2 * (start.fit.counts + 0.5) * (log_factors + np.expm1(-log_factors))
        kept = 1 - CHANCE_EVIDENCE / evidence.clip(min=CHANCE_EVIDENCE)
        self.log_factors.copy_(torch.tensor(log_factors * kept))
        waits = start.fit.waits
        counts = np.bincount(_octave(torch.tensor(waits.repeats)), waits.weights, OCTAVES)
        self.waits_by_octave.copy_(torch.tensor(counts.clip(min=FEWEST_WAITS)))

    def _operational_time(self, speeds: Tensor, scope: Scope) -> Tensor:
        """[B, N]: since each sequence's first event. The state is that time, and then the speeds."""

        def whole() -> Tensor:
            waits = scope.gaps.roll(-1, 1)
            spent = (speeds * exposure(self.knots, waits)).sum(-1, keepdim=True)
            elapsed = nn.functional.pad(spent[:, :-1].cumsum(1), (0, 0, 1, 0))
            return torch.cat([elapsed, speeds], -1)

        def step(before: Tensor) -> Tensor:
            elapsed = before[..., :1]
            last_speeds = before[..., 1:]
            spent = (last_speeds * exposure(self.knots, scope.gaps)).sum(-1, keepdim=True)
            return torch.cat([elapsed + spent, speeds], -1)

        out_of_sight = self.law.usual_operational_time(
            scope.background.skipped, scope.background.age
        )
        return out_of_sight + scope.carry(self, whole, step)[..., 0]

    def _penalty(self, log_speeds: Tensor, ending: Tensor, scope: Scope) -> Tensor:
        """A prior on the corrections in each octave of the event count, shared by its waits.

        Few sequences reach a high count, and the network would learn their accidents by heart.
        """
        costs = _cost(log_speeds / SPEED_SPREAD).mean(-1) + _cost(ending / ENDING_SPREAD)
        return costs / self.waits_by_octave[_octave(scope.repeats)]

    def forward(self, log_speeds: Tensor, ending: Tensor, scope: Scope) -> Timing:
        """From corrections to the speed [B, N, the head's pieces] and to the log odds [B, N]."""
        usual_speeds = scope.unchanging(self, lambda: self.law.speeds(self.knots))
        all_log_speeds = log_speeds.clamp(-20, 20)
        if self.factors_are_speeds:
            all_log_speeds = all_log_speeds + self.log_factors
        speeds = all_log_speeds.exp()[..., self.pieces] * usual_speeds
        standing = Standing(
            repeats=scope.repeats,
            ages=scope.ages,
            operational_time=self._operational_time(speeds, scope),
            traits=traits_of(self.statistics, scope.features, scope.times),
        )
        event = self.law.next_event(standing, self.knots, speeds)
        log_rates = event.rates.log().float()
        if not self.factors_are_speeds:
            log_rates = log_rates + self.log_factors[self.pieces]
        return Timing(
            knots=self.knots,
            log_rates=log_rates,
            ending=ending + event.log_odds.float(),
            penalty=self._penalty(log_speeds, ending, scope) if self.training else 0.0,
        )
