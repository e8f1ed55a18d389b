"""Histories to forecast from, and how far. Futures are drawn in model time, and leave as stamps."""

from typing import NamedTuple

import numpy as np
import torch

from python_models.data.sequences import Array, Sequences
from python_models.forecasting.futures import Futures


class Cohort(NamedTuple):
    histories: Sequences  # on the model's clock, and none of them empty
    durations: Array  # in real time, from each one's last stamp to where its forecast stops

    @classmethod
    def within(cls, histories: Sequences, durations: Array | float | None) -> "Cohort":
        """With None, the forecasts have no end in time."""
        return cls(histories, np.full(len(histories), np.inf if durations is None else durations))

    def of(self, rows: Array | slice) -> "Cohort":
        return Cohort(self.histories[rows], self.durations[rows])

    @property
    def has_windows(self) -> bool:
        return bool(np.isfinite(self.durations).any())

    @property
    def stops(self) -> Array:
        """The real time at which each forecast stops."""
        return self.histories.last_stamps + self.durations

    def watched_and_asked(self) -> tuple[Array, Array]:
        """How long each sequence has been watched, and how much of its window will be."""
        histories = self.histories
        now = histories.now()
        watched = now - histories.as_stamped[histories.starts]
        asked = self.stops - now if self.has_windows else np.zeros_like(now)
        if histories.pauses is None:
            return watched, asked
        first = histories.times[histories.starts]
        until = histories.until()
        stops = histories.clock.to_model(now + asked)
        return histories.time_watched(first, until), histories.time_watched(until, stops)

    def model_durations(self) -> Array:
        """`durations` as the model counts them: in its time, from each last event."""
        histories = self.histories
        if histories.stamps is None:
            return self.durations
        last = histories.times[histories.stops - 1]
        return histories.clock.to_model(self.stops) - last

    def as_stamped(self, drawn: Futures) -> Futures:
        """From model time since each last event to the file's, since that event's stamp."""
        histories = self.histories
        clock = histories.clock
        if clock.is_steady and clock.tick is None:
            return drawn
        last = histories.times[histories.stops - 1, None, None]
        real = clock.to_real(last + drawn.times.numpy())
        delays = real - histories.last_stamps[:, None, None]
        delays = delays.clip(0, self.durations[:, None, None])
        return self.on_ticks(drawn._replace(times=torch.tensor(delays) * drawn.real()))

    def on_ticks(self, futures: Futures) -> Futures:
        """Rounds events, timed from each last stamp, down to the histories' tick."""
        histories = self.histories
        if histories.tick is None:
            return futures
        after = histories.last_stamps[:, None]
        is_event = futures.real()
        stamps = histories.clock.to_stamps(
            after[..., None] + futures.times.numpy(),
            is_event.numpy(),
            after=after,
            now=histories.now()[:, None],
            stop=self.stops[:, None],
        )
        times = torch.tensor(stamps - after[..., None])
        return futures._replace(times=times).only(is_event & times.isfinite())
