"""Futures from a model and from the trivial samplers, and the means of what they score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from python_models.data.sequences import Array, Sequences
from python_models.events.base import EventModel
from python_models.events.baselines.trivial import ConstantRates
from python_models.forecasting import trivial
from python_models.forecasting.cohort import Cohort
from python_models.forecasting.decoders import Forecast
from python_models.forecasting.futures import Futures
from python_models.forecasting.rollout import CPU_CHUNK, roll_out
from python_models.training import processes

MODEL = "model"  # its name among the forecasters
Scores = dict[str, float | None]  # by metric; None where one cannot be given


class HeldOut(NamedTuple):
    """Histories to forecast from, and the events that truly followed them."""

    histories: Sequences  # which are known to go on
    truth: Forecast  # on the file's clock

    @classmethod
    def at(cls, spans: Sequences, stops: Array, events: int) -> "HeldOut":
        """Each span up to its entry of `stops`, and the `events` that follow."""
        histories = replace(spans.without_silence(), stops=stops, goes_on=True)
        index = stops[:, None] + np.arange(events)
        last_stamps = spans.as_stamped[index[:, :1] - 1]
        times = torch.tensor(spans.as_stamped[index] - last_stamps)
        types = torch.tensor(spans.types[index]).long()
        return cls(histories, Forecast.unpadded(times, types))


class NamedFutures(NamedTuple):
    """One forecaster's futures of some of the histories."""

    forecaster: str
    rows: Array
    futures: Futures


@dataclass(frozen=True)
class Sampling:
    """`samples` futures of each history, of `limit` events or else of all within `window`."""

    histories: Sequences
    samples: int
    limit: int
    seed: int
    window: float | None = None

    @property
    def _duration(self) -> float:
        """The window, in which the last tick counts whole, as it does for the truth."""
        tick = self.histories.tick
        return np.inf if self.window is None else self.window + (tick.size if tick else 0)

    def of_model(self, model: EventModel) -> Iterator[NamedFutures]:
        windows = None if self.window is None else np.full(len(self.histories), self._duration)
        drawn = roll_out(
            model,
            self.histories,
            samples=self.samples,
            limit=self.limit,
            windows=windows,
            seed=self.seed,
            share=processes.share,
        )
        for rows, futures in drawn:
            yield NamedFutures(MODEL, rows, futures)

    def chunks(self) -> list[Array]:
        """This process's rows. The chunks do not depend on the model, nor on the processes."""
        futures_at_once = min(CPU_CHUNK.futures, CPU_CHUNK.future_events // self.limit)
        size = max(futures_at_once // self.samples, 1)
        rows = np.arange(len(self.histories))
        return processes.share(np.split(rows, rows[size::size]))

    def of_trivial(self, markov: ConstantRates) -> Iterator[NamedFutures]:
        for name, sampler in trivial.SAMPLERS.items():
            for rows in self.chunks():
                rng = np.random.default_rng([self.seed, rows[0]])
                histories = self.histories[rows]
                draws = sampler(markov, histories, self.samples, rng)
                futures = trivial.futures_of(draws, self.limit, self._duration)
                yield NamedFutures(name, rows, self._on_ticks(futures, histories, rng))

    def _on_ticks(
        self, futures: Futures, histories: Sequences, rng: np.random.Generator
    ) -> Futures:
        """Rounds futures to ticks. Like a model's, they start at some moment of the last tick."""
        if histories.tick is None:
            return futures
        starts = torch.tensor(rng.uniform(0, histories.tick.size, futures.lengths.shape))
        moved = futures._replace(times=futures.times + starts[..., None])
        inside = moved.only(moved.real() & (moved.times <= self._duration))
        return Cohort.within(histories, self._duration).on_ticks(inside)


class Means:
    """Averages the terms of each forecaster's metrics, over all chunks and processes."""

    def __init__(self) -> None:
        self.totals_and_counts: dict[str, dict[str, Array]] = {}

    def add(self, forecaster: str, terms: dict[str, Tensor]) -> None:
        sums = self.totals_and_counts.setdefault(forecaster, {})
        for metric, values in terms.items():
            total_and_count = np.array([values.double().sum(), values.numel()])
            sums[metric] = sums.get(metric, 0) + total_and_count

    def gathered(self) -> dict[str, Scores]:
        """The means by forecaster. A mean is None where its metric has no term."""
        overall: dict[str, dict[str, Array]] = {}
        for of_process in processes.gather(self.totals_and_counts):
            for forecaster, sums in of_process.items():
                joined = overall.setdefault(forecaster, {})
                for metric, total_and_count in sums.items():
                    joined[metric] = joined.get(metric, 0) + total_and_count
        return {
            forecaster: {
                metric: float(total / count) if count else None
                for metric, (total, count) in sums.items()
            }
            for forecaster, sums in overall.items()
        }
