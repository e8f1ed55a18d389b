"""From S futures to one forecast."""

from typing import NamedTuple

import torch
from torch import Tensor

import tppkernels as tk
from python_models.data.sequences import Array
from python_models.forecasting.futures import Futures
from tppkernels.ops.runtime import checks

COST_IN_GAPS = 2.0  # of leaving an event out of a user's forecast, so that no time unit is special
QUORUM = 0.9  # the share of futures that need N events, for their consensus to stand for the next N


class Forecast(NamedTuple):
    """One sequence of events after each history, padded on the right."""

    times: Tensor  # [B, N] float64, since the last observed event
    types: Tensor  # [B, N]
    lengths: Tensor  # [B]

    @classmethod
    def unpadded(cls, times: Tensor, types: Tensor) -> "Forecast":
        """With all N events in every row."""
        return cls(times, types, torch.full((len(times),), times.shape[1]))

    def real(self) -> Tensor:
        """[B, N]: which places hold an event."""
        return checks.present(self.lengths, self.times.shape[1])

    def of(self, rows: Array) -> "Forecast":
        return Forecast(*(x[rows] for x in self))

    def on_cpu(self) -> "Forecast":
        return Forecast(*(x.cpu() for x in self))

    def until(self, time: float) -> "Forecast":
        """Without the events after `time`."""
        in_time = self.real() & (self.times <= time)
        return self._replace(lengths=in_time.sum(1))


def chances(futures: Futures) -> Tensor:
    """[B, N]: the share of futures that have an n-th event."""
    return futures.real().double().mean(1)


def type_shares(futures: Futures, num_types: int) -> Tensor:
    """[B, N, K]: of the futures that have an n-th event, the share in which it has each type."""
    batch, _, events = futures.times.shape
    real = futures.real().double()
    counts = real.new_zeros(batch, events, num_types).scatter_add_(2, futures.types.mT, real.mT)
    return counts / real.sum(1).clamp(min=1)[..., None]


def time_quantiles(futures: Futures, tail: float) -> tuple[Tensor, Tensor]:
    """[B, N] each: the times that leave a `tail` of the n-th events below and above. NaN if none."""
    real = futures.real()
    ordered = futures.times.masked_fill(~real, torch.nan).sort(1).values
    counts = real.sum(1, keepdim=True)
    lower = (tail * counts.double()).long()
    upper = (counts - 1 - lower).clamp(min=0)
    return ordered.gather(1, lower)[:, 0], ordered.gather(1, upper)[:, 0]


def _median_lengths(futures: Futures) -> Tensor:
    return (chances(futures) >= 0.5).sum(1)


def _mean(futures: Futures, num_types: int) -> Forecast:
    """Mean times and majority types, of the futures that reach each step."""
    real = futures.real()
    times = (futures.times * real).sum(1) / real.sum(1).clamp(min=1)
    types = type_shares(futures, num_types).argmax(2)
    return Forecast(times.cummax(1).values, types, futures.lengths.amax(1))


def _medians(futures: Futures, num_types: int) -> Forecast:
    """Median times and majority types, of the futures that reach each step."""
    times = time_quantiles(futures, 0.5)[1].nan_to_num()
    types = type_shares(futures, num_types).argmax(2)
    return Forecast(times.cummax(1).values, types, futures.lengths.amax(1))


def _consensus(futures: Futures, cost: float, events: int | None) -> Forecast:
    return Forecast(
        *tk.consensus(
            futures.times,
            futures.types,
            lengths=futures.lengths,
            weights=futures.weights,
            cost=cost,
            num_events=events,
        )
    )


def decode(
    futures: Futures, decoder: str, events: int | None, cost: float, num_types: int
) -> Forecast:
    """One forecast for each history, on the futures' device. `cost` is that of `tk.consensus`.

    It has `events` events, or as many as any future has. For a time window, `events` is None, and
    it has as many as the median future.
    """
    if decoder == "free":
        return _consensus(futures, cost, None)
    futures = futures.padded(events or 1)
    if decoder == "mean":
        forecast = _mean(futures, num_types)
        if events:
            return forecast
        return forecast._replace(lengths=_median_lengths(futures))
    forecast = _medians(futures, num_types)
    if events is None:
        consensus_lengths = _median_lengths(futures)
        forecast = forecast._replace(lengths=consensus_lengths)
    else:
        # A row with too few whole futures to agree on one gets no consensus, and keeps its medians.
        has_quorum = chances(futures)[:, events - 1] >= QUORUM
        consensus_lengths = torch.where(has_quorum, events, 0)
    for length in consensus_lengths[consensus_lengths > 0].unique().tolist():
        rows = (consensus_lengths == length).nonzero()[:, 0]
        agreed = _consensus(futures.of(rows), cost, length)
        forecast.times[rows, :length] = agreed.times
        forecast.types[rows, :length] = agreed.types
    return forecast
