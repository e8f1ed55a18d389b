"""A network's correction, wrapped around the law of repeat buying.

The network sets the speed of a sequence's operational time. A sequence's rate is learned from its
events per unit of that time, so events that the speed explains do not raise the rate once more.
A plain factor on the rate would: its futures feed on their own draws, and some run away.
"""

import numpy as np
import torch
from torch import Tensor, nn

from python_models.data.sequences import Array, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.parts.timing import Timing
from python_models.events.repeat_buying.law import RepeatLaw
from python_models.events.repeat_buying.starting import piecewise_fit_around
from python_models.events.repeat_buying.timing import RepeatTiming
from python_models.events.scope import Scope
from python_models.fused import Deferred
from python_models.gate import Gain
from tppkernels.ops.rowwise.piecewise import piece_of

SPEED_SPREAD = 0.1  # of the prior on the corrections to the log speed
ENDING_SPREAD = 0.3  # and on those to the log odds of ending
OCTAVES = 32
FEWEST_WAITS = 16  # that share an octave's prior, so that none gets a huge gradient


def _octave(repeats: Tensor) -> Tensor:
    """floor(log2(repeats + 1)). The further half keeps rounding away from the powers of two."""
    return (repeats + 1.5).log2().long()


def _cost(spreads: Tensor) -> Tensor:
    """Normal near 0, with a heavy tail.

    A correction that the data calls for may be huge, as where one type sets off a burst and the
    others do not. A normal prior would hold it back, and counts would come out a fifth too high.
    """
    return torch.log1p(spreads.square()) / 2


def _head_knots(statistics: EventStatistics, pieces: int) -> Array:
    """The last piece's correction holds for all longer waits, so it must rest on enough events."""
    knots = statistics.knots_through_silence(pieces)
    sparse = np.inf if statistics.silence is None else statistics.silence.sparse_from
    return knots[knots <= sparse / statistics.mean_gap]


class Correction(nn.Module):
    """Takes a head's output for each of its pieces as the log of a speed of the `uncorrected` law."""

    head_knots: Tensor
    pieces: Tensor  # the head's piece that each of the law's lies in
    log_factors: Tensor  # fixed before training
    waits_by_octave: Tensor  # in the training data

    def __init__(
        self, law: RepeatLaw, statistics: EventStatistics, pieces: int, factors_are_speeds: bool
    ) -> None:
        super().__init__()
        self.statistics = statistics
        self.factors_are_speeds = factors_are_speeds
        knots = _head_knots(statistics, pieces)
        self.uncorrected = RepeatTiming(law, statistics, knots)
        self.register_buffer("head_knots", torch.tensor(knots).float(), persistent=False)
        in_head = piece_of(self.head_knots, self.uncorrected.knots)
        self.register_buffer("pieces", in_head, persistent=False)
        self.register_buffer("log_factors", torch.zeros(len(knots)))
        self.register_buffer("waits_by_octave", torch.ones(OCTAVES))

    def prepare(self, train: Sequences, outputs: nn.Linear) -> None:
        """Starts at the law, scaled in the pieces where that is clearly wrong, as in a burst."""
        nn.init.zeros_(outputs.weight)
        nn.init.zeros_(outputs.bias)
        knots = self.head_knots.cpu().double().numpy()
        fit = piecewise_fit_around(self.uncorrected.law, train, self.statistics, knots)
        log_factors = np.log(fit.best_rates())
        # Of each piece's Poisson count, over what the law expects.
        gains = (fit.counts + 0.5) * (log_factors + np.expm1(-log_factors))
        shares = [Gain.fitted(gain, tries=len(gains)).share for gain in gains]
        self.log_factors.copy_(torch.tensor(log_factors * shares))
        counts = np.bincount(_octave(torch.tensor(fit.gaps.repeats)), fit.gaps.weights, OCTAVES)
        self.waits_by_octave.copy_(torch.tensor(counts.clip(min=FEWEST_WAITS)))

    def by_piece(self, of_head_pieces: Tensor) -> Tensor:
        """From a row for each of the head's pieces to one for each piece of the `Timing`."""
        return of_head_pieces[self.pieces]

    def _penalty(self, log_speeds: Tensor, ending: Tensor, scope: Scope) -> Tensor:
        """A prior on the corrections in each octave of the event count, shared by its waits.

        Few sequences reach a high count, and the network would learn their accidents by heart.
        """
        costs = _cost(log_speeds / SPEED_SPREAD).mean(-1) + _cost(ending / ENDING_SPREAD)
        return costs / self.waits_by_octave[_octave(scope.repeats)]

    def forward(self, outputs: Deferred, ending: Tensor | None, scope: Scope) -> Timing:
        """From corrections to the log speed [B, N, the head's pieces] and the log odds [B, N]."""
        log_speeds = outputs.compute()
        ending = torch.zeros_like(log_speeds[..., 0]) if ending is None else ending
        all_log_speeds = log_speeds.clamp(-20, 20)
        if self.factors_are_speeds:
            all_log_speeds = all_log_speeds + self.log_factors
        event = self.uncorrected(scope, all_log_speeds.exp()[..., self.pieces])
        log_rates = event.rates.log().float()
        if not self.factors_are_speeds:
            log_rates = log_rates + self.log_factors[self.pieces]
        return Timing(
            knots=self.uncorrected.knots,
            log_rates=Deferred(log_rates),
            ending=ending + event.log_odds.float(),
            penalty=self._penalty(log_speeds, ending, scope) if self.training else 0.0,
        )
