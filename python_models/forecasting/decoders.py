"""From S futures to one forecast."""

from typing import NamedTuple

from torch import Tensor

import tppkernels as tk
from python_models.forecasting.rollout import Futures
from tppkernels.ops import checks

COST_IN_GAPS = 2.0  # of leaving an event out of a user's forecast, so that no time unit is special


class Forecast(NamedTuple):
    times: Tensor  # [B, N] float64, since the last observed event
    types: Tensor
    lengths: Tensor  # [B]

    def real(self) -> Tensor:
        return checks.present(self.lengths, self.times.shape[1])

    def until(self, time: float) -> "Forecast":
        return self._replace(lengths=(self.real() & (self.times <= time)).sum(1))


def type_shares(futures: Futures, num_types: int) -> Tensor:
    """[B, N, K]: the share of futures whose n-th event has each type."""
    batch, samples, events = futures.times.shape
    real = checks.present(futures.lengths, events).double()
    return (
        real.new_zeros(batch, events, num_types).scatter_add_(2, futures.types.mT, real.mT)
        / samples
    )


def _mean(futures: Futures, num_types: int) -> Forecast:
    """Mean gaps and majority types, for as many events as half of the futures have."""
    real = checks.present(futures.lengths, futures.times.shape[2])
    gaps = futures.times.diff(prepend=futures.times.new_zeros(*real.shape[:2], 1)) * real
    times = (gaps.sum(1) / real.sum(1).clamp(min=1)).cumsum(1)
    return Forecast(
        times, type_shares(futures, num_types).argmax(2), (2 * real.sum(1) >= real.shape[1]).sum(1)
    )


def decode(
    futures: Futures, decoder: str, events: int | None, cost: float, num_types: int
) -> Forecast:
    """`events` is the wanted length, or None for a time window. `cost` is that of `tk.consensus`."""
    if decoder == "mean":
        return _mean(futures, num_types)
    options = {"lengths": futures.lengths, "weights": futures.weights}
    wanted = events if decoder == "consensus" else None
    return Forecast(
        *tk.consensus(
            futures.times, futures.types, cost=cost, num_events=wanted, backend=None, **options
        )
    )
