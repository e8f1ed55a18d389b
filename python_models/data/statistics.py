"""What an event model must know of its training data. Stored with the run."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from python_models.data.amounts import AmountBins
from python_models.data.edges import find_edges, grain_of, with_edge
from python_models.data.events.features import Feature
from python_models.data.events.gap_table import GapTable
from python_models.data.events.piecewise import PiecewiseFit
from python_models.data.sequences import AMOUNT, Array, Sequences, ranges
from python_models.errors import InputError
from python_models.gate import Gain
from python_models.settings import Record

LEVELS = 512
USUAL_PIECES = 32  # of a law of the gap, against which edges are looked for
LONGEST_WAITS = 4  # where sequences end, a wait of this many times the longest seen is an end
MOST_EXTRA_KNOTS = 12
MOST_AGES = 64  # pieces of the time since the start, for each of which types are counted
EVENTS_IN_AN_AGE = 100
ENOUGH_GAPS = 64  # to tell a rate within about 12%


class Silence(Record):
    """Of training data that has an end of observation."""

    longest: float = Field(gt=0)  # of all gaps and silences
    sparse_from: float = Field(ge=0)  # only ENOUGH_GAPS gaps are longer, or half of all
    # The log odds that a sequence ends, after each of `GapTable.kinds`. None if none is seen to.
    ending_odds: list[float] | None = None

    @classmethod
    def of(cls, train: Sequences, num_types: int) -> "Silence":
        table = GapTable.of(train)
        gaps = train.gaps()
        return cls(
            longest=max(gaps.max(), train.silences().max(initial=0)),
            sparse_from=np.quantile(gaps, max(1 - ENOUGH_GAPS / len(gaps), 0.5)),
            ending_odds=None if train.terminal else _ending_odds(table.sample(), num_types),
        )


def _ending_odds(table: GapTable, num_types: int) -> list[float] | None:
    """Sequences end if that explains the silences clearly better than a steady rate of long gaps."""
    gaps = table.lengths[table.came]
    knots = np.unique([0, *np.quantile(gaps, [0.25, 0.5, 0.75, 0.9, 0.95])]) * (1 - 1e-6)
    endless = PiecewiseFit(table, knots)
    odds = endless.best_odds(num_types)
    ending = PiecewiseFit(table, knots, log_odds=odds[table.kinds()])
    with_ends, without = (fit.log_likelihood(fit.best_rates()).sum() for fit in (ending, endless))
    fitted_odds = len(np.unique(table.kinds()[~table.came]))
    return odds.tolist() if Gain.fitted(with_ends - without, fitted_odds).is_clear else None


class _GapSteps(NamedTuple):
    """The fields of `EventStatistics` that tell where the distinct gaps lie."""

    resolution: float
    has_ties: bool
    cuts: list[float]

    @classmethod
    def of(cls, gaps: Array, largest_time: float) -> "_GapSteps":
        """From the sorted gaps. Those that differ only by the rounding of their times are one value."""
        noise = min(8 * np.spacing(largest_time), gaps[-1] / 2)
        steps = np.diff(gaps, prepend=0)
        rises = np.flatnonzero(steps > noise) if steps.max() > noise else np.array([steps.argmax()])
        ties = rises[0]
        ranks = ties + (len(gaps) - ties) * np.arange(1, LEVELS) // LEVELS
        below = rises[np.searchsorted(rises, ranks, side="right") - 1]
        return cls(
            resolution=steps[rises].min(),
            has_ties=bool(ties > 0),
            cuts=(gaps[below] - steps[below] / 2).tolist(),
        )


class EventStatistics(Record):
    num_types: int = Field(ge=1)
    mean_gap: float = Field(gt=0)  # the models' unit of time
    max_gap: float
    resolution: float  # the smallest step between distinct gaps, or between 0 and a gap
    has_ties: bool
    # Just under the quantiles 1/LEVELS, 2/LEVELS, ... of the positive gaps, and never at an
    # observed gap: a piece that starts at a common value could take an unbounded rate.
    cuts: list[float]
    edges: list[float] = Field(default_factory=list)  # sharp ones, the most useful first
    grain: float = 0.0  # the step of the clock, if most gaps lie on one; else `resolution`
    first_types: list[int]  # how many training sequences open with each type, or with K
    feature_mean: list[float] = Field(default_factory=list)
    feature_scale: list[float] = Field(default_factory=list)
    text_features: dict[int, int] = Field(default_factory=dict)  # how many levels each has
    constant_features: list[int] = Field(default_factory=list)
    amounts: AmountBins | None = None
    silence: Silence | None = None
    opens: bool = False  # whether sequences begin with an opening
    terminal_types: list[int] = Field(default_factory=list)
    # Where the clock has ageing: quantiles of the time since the start, in mean gaps.
    age_knots: list[float] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check_odds(self) -> Self:
        if self.ending_odds is not None and len(self.ending_odds) != 2 * self.num_types + 2:
            raise ValueError("ending_odds needs two numbers for each type, and two more")
        return self

    @classmethod
    def of(
        cls,
        train: Sequences,
        num_types: int,
        features: Sequence[Feature] = (),
        amounts: Array | None = None,
    ) -> "EventStatistics":
        gaps = np.sort(train.gaps())
        if not len(gaps) or gaps[-1] == 0:
            raise InputError(
                "the training split needs a sequence with events at two different times"
            )
        steps = _GapSteps.of(gaps, largest_time=np.abs(train.times[train.scored()]).max())
        first_types = train.types[train.starts[train.lengths > 0]]
        feature_mean, feature_scale = _feature_scales(train, amounts)
        without_edges = cls(
            num_types=num_types,
            mean_gap=gaps.mean(),
            max_gap=gaps[-1],
            resolution=steps.resolution,
            grain=grain_of(gaps, steps.resolution),
            has_ties=steps.has_ties,
            cuts=steps.cuts,
            first_types=np.bincount(first_types, minlength=num_types).tolist(),
            silence=Silence.of(train, num_types) if train.open_ended().any() else None,
            opens=train.opens,
            age_knots=[] if train.clock.ageing.flat else _age_knots(train, gaps.mean()),
            terminal_types=list(train.terminal),
            text_features={n: len(x.levels) for n, x in enumerate(features) if x.levels},
            constant_features=[n for n, x in enumerate(features) if x.constant],
            amounts=None if amounts is None else AmountBins.of(amounts),
            feature_mean=feature_mean,
            feature_scale=feature_scale,
        )
        knots = without_edges.knots_through_silence(USUAL_PIECES) * without_edges.mean_gap
        edges = find_edges(gaps, knots, without_edges.grain)
        return without_edges.model_copy(update={"edges": edges})

    @property
    def ending_odds(self) -> list[float] | None:
        return None if self.silence is None else self.silence.ending_odds

    def with_ending_odds(self, odds: list[float] | None) -> Self:
        silence = self.silence and self.silence.model_copy(update={"ending_odds": odds})
        return self.model_copy(update={"silence": silence})

    def piecewise_fit(self, spans: Sequences, knots: Array) -> PiecewiseFit:
        """On a sample of the spans' gaps, in mean gaps, with these odds of ending."""
        table = GapTable.of(spans, self.mean_gap).sample()
        odds = self.ending_odds
        log_odds = None if odds is None else np.array(odds)[table.kinds()]
        return PiecewiseFit(table, knots, log_odds=log_odds)

    @property
    def longest_wait(self) -> float:
        return self.max_gap if self.silence is None else self.silence.longest

    @property
    def never(self) -> float:
        """Where sequences can end, a gap this long, in mean gaps, counts as an end."""
        return LONGEST_WAITS * self.longest_wait / self.mean_gap

    @property
    def quadrature_limit(self) -> float:
        """Where integrals over the gap stop, in mean gaps."""
        return max(8 * self.max_gap / self.mean_gap, 64)

    @property
    def top_log_rate(self) -> float:
        """No model needs to place an event more finely than this, in events per mean gap.

        A predictable tie would otherwise pay for ever higher rates.
        """
        return min(float(np.log(4 * self.mean_gap / self.resolution)), 20)

    def knots(self, pieces: int) -> Array:
        """Up to `pieces` left edges from 0, in mean gaps, at quantiles of the gaps.

        The first and last few halve the tails again and again. No piece that holds data is finer
        than the data's resolution.
        """
        tail = min(pieces // 8, 3)
        even = pieces - 2 * tail
        halves = 0.5 ** np.arange(1, tail + 1) / even
        levels = [*halves[::-1], *(np.arange(1, even) / even), *(1 - halves)]
        knots = [0.0]
        for level in levels:
            rank = min(max(round(level * LEVELS), 1), LEVELS - 1)
            cut = self.cuts[rank - 1]
            holds_no_gap = len(knots) == 1 and not self.has_ties
            is_wide_enough = holds_no_gap or cut - knots[-1] > 0.99 * self.resolution
            is_apart_in_float32 = cut > knots[-1] * 1.00001
            if is_wide_enough and is_apart_in_float32:
                knots.append(cut)
        return np.array(knots) / self.mean_gap

    def knots_through_silence(self, pieces: int) -> Array:
        """`knots`, up to half as many again at sharp edges, and more as far as the longest silence."""
        knots = self._through_silence(self.knots(pieces))
        for edge in self.edges[: pieces // 2]:
            knots = with_edge(knots, edge / self.mean_gap, self.grain / self.mean_gap)
        return knots

    def _through_silence(self, knots: Array) -> Array:
        """Where silence is scored, with more knots on a log scale up to the longest one."""
        if self.silence is None or len(knots) == 1:
            return knots
        longest = self.silence.longest / self.mean_gap
        doublings = min(round(math.log2(longest / knots[-1])), MOST_EXTRA_KNOTS)
        further = np.geomspace(knots[-1], longest, max(doublings, 1), endpoint=False)
        return np.append(knots, further[1:])


def _age_knots(train: Sequences, unit: float) -> list[float]:
    ages = (train.times[train.scored()] - train.start_times_of_scored()) / unit
    pieces = min(len(ages) // EVENTS_IN_AN_AGE, MOST_AGES)
    return np.unique(np.quantile(ages, np.arange(1, pieces) / pieces)).tolist() if pieces else []


def _feature_scales(train: Sequences, amounts: Array | None) -> tuple[list[float], list[float]]:
    """The centre and the scale of each feature."""
    if train.features is None:
        return [], []
    values = np.ma.masked_invalid(train.features[ranges(train.starts, train.stops)].astype(float))
    mean = values.mean(0).filled(0)
    scale = values.std(0).filled(1)
    if amounts is not None:  # a heavy tail would squeeze all usual amounts into one input
        low, median, high = np.quantile(amounts, [0.1, 0.5, 0.9])
        mean[AMOUNT] = median
        scale[AMOUNT] = (high - low) / 2 or scale[AMOUNT]
    return mean.tolist(), np.where(scale > 0, scale, 1).tolist()
