"""When and how drawn futures reach their terminal event."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from python_models.data.sequences import Array, Sequences
from python_models.forecasting.futures import Futures

NO_OUTCOME = -1


class Closings(NamedTuple):
    """Of S futures of each of B histories. One without a terminal event is *unfinished*."""

    times: Array  # [B, S]: from now to the terminal event; inf if unfinished
    outcomes: Array  # [B, S]: its type, or NO_OUTCOME

    @classmethod
    def of(cls, histories: Sequences, futures: Futures) -> Self:
        futures = futures.padded(1)
        last = (futures.lengths[..., None] - 1).clamp(min=0)
        last_types = futures.types.gather(2, last)[..., 0].numpy()
        since_last_stamp = futures.times.gather(2, last)[..., 0].numpy()
        is_finished = np.isin(last_types, histories.terminal) & (futures.lengths > 0).numpy()
        silences = histories.now() - histories.last_stamps
        since_now = (since_last_stamp - silences[:, None]).clip(min=0)
        return cls(
            times=np.where(is_finished, since_now, np.inf),
            outcomes=np.where(is_finished, last_types, NO_OUTCOME),
        )

    @property
    def unfinished(self) -> Array:
        """[B]: the share of futures."""
        return (self.outcomes == NO_OUTCOME).mean(1)

    def quantile(self, share: float) -> Array:
        """[B]: the time by which this share of the futures has finished; inf if fewer ever do."""
        return np.quantile(self.times, share, axis=1, method="inverted_cdf")

    def chances(self, types: Sequence[int]) -> Array:
        """[B, len(types)]: the share of futures that finish with each type."""
        return (self.outcomes[..., None] == np.array(types)).mean(1)
