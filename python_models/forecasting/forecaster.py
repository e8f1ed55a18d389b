"""Answers questions about a period, for every sequence of a data set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from python_models.clock.clock import STEADY, Pace
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.events.base import EventModel
from python_models.forecasting import blocks
from python_models.forecasting.closed_forms import ClosedForms, count_formula_of
from python_models.forecasting.cohort import Cohort
from python_models.forecasting.doubts import Doubts
from python_models.forecasting.expectation import Discount, Expectation, expectation
from python_models.forecasting.futures import Futures
from python_models.forecasting.period import Period
from python_models.forecasting.rollout import draw_chunks
from python_models.forecasting.window_total import WindowTotal
from python_models.pace.future import CERTAIN, LevelPaths
from python_models.progress import Meter

# The default number of futures lies between these.
FEWEST_SAMPLES = 128
MOST_SAMPLES = 1024
USUAL_DRAWS = 2**22  # futures and their events; a small log gets more samples, up to about this
# The default number of events at which a future is cut off lies between these.
FEWEST_EVENTS = 2_000
MOST_EVENTS = 1_000_000
HEADROOM = 10  # a future may have this many times the events that its history's rate gives

Answer = TypeVar("Answer")


def _rough_counts(cohort: Cohort) -> np.ndarray:
    """The events in each history's window, if it went on at its rate so far."""
    watched, asked = cohort.watched_and_asked()
    return cohort.histories.lengths * asked / np.maximum(watched, asked / HEADROOM)


def usual_samples(model: EventModel, data: EventData, period: Period) -> int:
    """The default `samples` of a window: more for a small log, where they cost little."""
    if count_formula_of(model, data.sequences) is not None:
        return FEWEST_SAMPLES
    first_block = data.block(0, min(len(data.sequences), blocks.BLOCK_SEQUENCES))  # stands for all
    counts = _rough_counts(period.cohort(first_block, STEADY))
    mean_count = counts.mean() if len(counts) else 0
    draws_per_sample = len(data.sequences) * (1 + mean_count)
    power_of_two = 2 ** np.round(np.log2(USUAL_DRAWS / draws_per_sample))
    return int(np.clip(power_of_two, FEWEST_SAMPLES, MOST_SAMPLES))


class Expected(NamedTuple):
    by_sequence: Expectation
    total: WindowTotal


class Drawn(NamedTuple):
    """What the model says of some sequences of a block."""

    block: blocks.Block
    cohort: Cohort
    futures: Futures
    closed_forms: ClosedForms | None
    can_end: bool  # whether the model lets sequences end unseen
    paths: LevelPaths

    def _level_means(self) -> tuple[Array, Array]:
        """The mean level [windows, paths] in each distinct window, and the window of each history."""
        windows = np.stack([self.cohort.histories.now(), self.cohort.stops], 1)
        distinct, window_of = np.unique(windows, axis=0, return_inverse=True)
        return self.paths.means(*distinct.T), window_of.ravel()

    def _discount(self, rate: float) -> Discount:
        histories = self.cohort.histories
        return Discount(rate, torch.from_numpy(histories.now() - histories.last_stamps))

    def expected(
        self, level: float, by_type: bool = False, discount_rate: float | None = None
    ) -> Expected:
        """`discount_rate` is continuous, in the data's unit of time."""
        means, window_of = self._level_means()
        samples = self.futures.lengths.shape[1]
        by_sequence = expectation(
            self.futures,
            self.closed_forms,
            num_types=len(self.block.data.type_names),
            level=level,
            by_type=by_type,
            level_factors=torch.from_numpy(means[window_of, :samples]),
            discount=None if discount_rate is None else self._discount(discount_rate),
        )
        if self.closed_forms is None and not self.can_end:
            is_alive = ~self.cohort.histories.have_ended()
            by_sequence = by_sequence._replace(alive=torch.from_numpy(is_alive).double())
        by_window = np.bincount(window_of, by_sequence.counts.mean.sum(1).numpy())
        on_paths = torch.from_numpy(by_window @ means)
        return Expected(by_sequence, WindowTotal.of(by_sequence, on_paths))


@dataclass
class Forecaster:
    """Each history goes through the network once, for its draws and its closed forms alike."""

    model: EventModel
    pace: Pace  # of the model's run
    period: Period
    samples: int
    seed: int
    max_events: int | None = None  # of a future. By default, far above what the histories suggest
    paths: LevelPaths = CERTAIN  # of the level, over the forecast one that the `pace` has
    doubts: Doubts = field(default_factory=Doubts, init=False)  # about the answers so far

    def answers(
        self,
        data: EventData,
        answer: Callable[[Drawn], Answer],
        label: str | None,
        block_size: int = blocks.BLOCK_SEQUENCES,
        with_closed_forms: bool = False,
    ) -> Iterator[list[Answer]]:
        """For each block in turn, the `answer` to each part that was drawn.

        Only answers are kept and sent between processes, so they should be small. With a `label`,
        progress is shown.
        """
        can_end = self.model.can_end and self.model.heeds_silence

        def answer_block(block: blocks.Block, meter: Meter) -> tuple[list[Answer], Doubts]:
            cohort = self.period.cohort(block.data, self.pace)
            doubts = Doubts.of(cohort, sequences=len(block.data.sequences))
            answers = []
            for chunk in draw_chunks(
                self.model,
                cohort,
                self.samples,
                limit=self._event_limit(cohort),
                seed=block.seed(self.seed),
                with_closed_forms=with_closed_forms,
            ):
                drawn = Drawn(
                    block,
                    cohort.of(chunk.rows),
                    chunk.futures,
                    chunk.closed_forms,
                    can_end,
                    self.paths,
                )
                answers.append(answer(drawn))
                doubts.cut_off += chunk.cut_off
                meter.advance(len(chunk.rows))
            return answers, doubts

        for answers, doubts in blocks.answered(data, answer_block, label, block_size):
            self.doubts.add(doubts)
            yield answers

    def _event_limit(self, cohort: Cohort) -> int:
        if self.max_events is not None:
            return self.max_events
        needed = HEADROOM * _rough_counts(cohort).max(initial=0)
        return int(np.clip(needed, FEWEST_EVENTS, MOST_EVENTS))
