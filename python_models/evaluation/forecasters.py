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
from python_models.forecasting import stamps, trivial
from python_models.forecasting.decoders import Forecast
from python_models.forecasting.futures import Futures
from python_models.forecasting.rollout import FUTURE_EVENTS, FUTURES, roll_out
from python_models.training import processes

MODEL = "model"


class HeldOut(NamedTuple):
    histories: Sequences  # which are known to go on
    truth: Forecast  # on the file's clock

    @classmethod
    def at(cls, spans: Sequences, stops: Array, events: int) -> "HeldOut":
        """Each span up to its entry of `stops`, and the `events` that follow."""
        histories = replace(spans.without_silence(), stops=stops, goes_on=True)
        index = stops[:, None] + np.arange(events)
        times = torch.tensor(spans.as_stamped[index] - spans.as_stamped[index[:, :1] - 1])
        types = torch.tensor(spans.types[index]).long()
        return cls(histories, Forecast(times, types, torch.full((len(spans),), events)))


class Chunk(NamedTuple):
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
    def _reach(self) -> float:
        """The window, in which the last tick counts whole, as it does for the truth."""
        tick = self.histories.tick
        return np.inf if self.window is None else self.window + (tick.size if tick else 0)

    def of_model(self, model: EventModel) -> Iterator[Chunk]:
        windows = None if self.window is None else np.full(len(self.histories), self._reach)
        for rows, futures in roll_out(
            model, self.histories, self.samples, self.limit, windows, self.seed, processes.share
        ):
            yield Chunk(MODEL, rows, futures)

    def chunks(self) -> list[Array]:
        """This process's rows. The chunks do not depend on the model, nor on the processes."""
        size = max(min(FUTURES, FUTURE_EVENTS // self.limit) // self.samples, 1)
        rows = np.arange(len(self.histories))
        return processes.share(np.split(rows, rows[size::size]))

    def of_trivial(self, markov: ConstantRates) -> Iterator[Chunk]:
        for name, sampler in trivial.SAMPLERS.items():
            for rows in self.chunks():
                rng = np.random.default_rng([self.seed, rows[0]])
                histories = self.histories[rows]
                draws = sampler(markov, histories, self.samples, rng)
                futures = trivial.futures_of(draws, self.limit, self._reach)
                yield Chunk(name, rows, self._on_ticks(futures, histories, rng))

    def _on_ticks(
        self, futures: Futures, histories: Sequences, rng: np.random.Generator
    ) -> Futures:
        """As a model's futures are, which start from some moment of the last event's tick."""
        if histories.tick is None:
            return futures
        starts = torch.tensor(rng.uniform(0, histories.tick.size, futures.lengths.shape))
        moved = futures._replace(times=futures.times + starts[..., None])
        inside = moved.only(moved.real() & (moved.times <= self._reach))
        return stamps.on_ticks(inside, histories, np.full(len(histories), self._reach))


class Means:
    """Of each forecaster's terms of each metric, over all processes."""

    def __init__(self) -> None:
        self.totals_and_counts: dict[str, dict[str, Array]] = {}

    def add(self, forecaster: str, terms: dict[str, Tensor]) -> None:
        sums = self.totals_and_counts.setdefault(forecaster, {})
        for metric, values in terms.items():
            sums[metric] = sums.get(metric, 0) + np.array([values.double().sum(), values.numel()])

    def gathered(self) -> dict[str, dict[str, float | None]]:
        """None where a metric has no term."""
        every: dict[str, dict[str, Array]] = {}
        for part in processes.gather(self.totals_and_counts):
            for forecaster, sums in part.items():
                joined = every.setdefault(forecaster, {})
                joined |= {metric: joined.get(metric, 0) + x for metric, x in sums.items()}
        return {
            forecaster: {
                metric: float(total / count) if count else None
                for metric, (total, count) in sums.items()
            }
            for forecaster, sums in every.items()
        }
