"""Types that come back after a fixed time, such as a yearly renewal.

Other events fall in between, so a law of the gap since the last event cannot see that moment
coming. Narrow windows of the time since the type's own last event can. They lie on the real
clock, whatever the calendar.
"""

from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import EventStatistics
from python_models.events.laws.steps import StepsLaw
from python_models.events.laws.windows import WindowsLaw
from python_models.events.scope import Scope
from python_models.settings import Record

BINS = 24  # quantiles of a type's intervals
LEAST_EVENTS = 16  # in a window
LEAST_START, LEAST_RATE = 2.0, 4.0  # in mean gaps, and in events per mean gap
# A rare type can show a cycle in fewer returns, if they are far more regular than chance.
LEAST_RETURNS = 5
LEAST_REGULARITY = 20.0  # its rate within the windows, over its mean rate


class Window(Record):
    """From `start` to `stop` mean gaps after an event of `type`, the next one came at `rate`."""

    type: int = Field(ge=0)
    start: float = Field(gt=0)
    stop: float = Field(gt=0)
    rate: float = Field(gt=0)


class CycleStatistics(EventStatistics):
    windows: list[Window] = Field(default_factory=list)
    recall: bool = False  # whether a window may follow an event that is out of the model's sight

    @model_validator(mode="after")
    def _check_windows(self) -> "CycleStatistics":
        if any(w.type >= self.num_types or w.stop <= w.start for w in self.windows):
            raise ValueError("each of windows needs a known type, and a stop after its start")
        return self


def _waits(train: Sequences) -> tuple[Array, Array, Array]:
    """For each event, by type: the type, the wait for its like, and whether that came in time."""
    index = ranges(train.starts, train.stops)
    last = np.repeat(train.stops - 1, train.lengths)
    order = np.argsort(train.types[index], kind="stable")
    index, last = index[order], last[order]
    types = train.types[index]
    came = np.append((types[1:] == types[:-1]) & (last[1:] == last[:-1]), False)
    times = train.calendar.to_real(train.times)
    return types, times[np.where(came, np.roll(index, -1), last)] - times[index], came


def _edges(intervals: Array, resolution: float, bins: int) -> Array:
    """Just under the quantiles, and just over those that repeat. None lies at a common value."""
    levels = np.quantile(intervals, np.linspace(0, 1, bins + 1), method="nearest")
    step = np.maximum(resolution, 4e-6 * levels)  # what the data and float32 can tell apart
    apart = np.diff(levels, prepend=-np.inf, append=np.inf) > np.append(step, 0) / 2
    closes = apart[1:] & ~apart[:-1]
    closes[-1] = True
    return np.sort(np.append((levels - step / 2)[apart[:-1]], (levels + step / 2)[closes]))


class Returns(NamedTuple):
    """Of one type, in mean gaps."""

    kind: int
    waits: Array  # after each of its events: until the next, or until its sequence's last event
    intervals: Array  # those waits that ended in a return
    resolution: float

    def windows(self, intervals: Array, bins: int) -> list[tuple[int, Window]]:
        """Between quantiles of `intervals`: each with its number of returns, if it has any."""
        edges = _edges(intervals, self.resolution, bins)
        found = []
        counts = np.histogram(self.intervals, edges)[0]
        for start, stop, count in zip(edges, edges[1:], counts, strict=False):
            if start >= LEAST_START and count:
                rate = count / (self.waits.clip(start, stop) - start).sum()
                found.append((count, Window(type=self.kind, start=start, stop=stop, rate=rate)))
        return found

    def busy_windows(self) -> list[tuple[int, Window]]:
        """Those in which the type comes faster than all types together usually do."""
        return [
            (count, window)
            for count, window in self.windows(self.intervals, BINS)
            if count >= LEAST_EVENTS and window.rate >= LEAST_RATE
        ]

    def regular_windows(self) -> list[Window]:
        """Those around the median interval, if most returns come close to it."""
        usual = np.median(self.intervals)
        close = self.intervals[np.abs(self.intervals - usual) <= usual / LEAST_REGULARITY]
        if len(close) < max(LEAST_RETURNS, 0.75 * len(self.intervals)):
            return []
        return [window for _, window in self.windows(close, min(len(close) // 2, BINS // 3))]


def find_windows(train: Sequences, statistics: EventStatistics, most: int) -> list[Window]:
    """The `most` windows that promise the largest gain in likelihood. Most data has none."""
    types, waits, came = _waits(train)
    waits = waits / statistics.mean_gap
    resolution = statistics.resolution / statistics.mean_gap
    bounds = np.searchsorted(types, np.arange(statistics.num_types + 1))
    busy: list[tuple[int, Window]] = []
    regular: list[Window] = []
    for kind in range(statistics.num_types):
        rows = slice(bounds[kind], bounds[kind + 1])
        returns = Returns(kind, waits[rows], waits[rows][came[rows]], resolution)
        if len(returns.intervals) < LEAST_RETURNS:
            continue
        if windows := returns.regular_windows():
            regular += windows
        else:
            busy += returns.busy_windows()
    busy.sort(key=lambda found: -found[0] * np.log(found[1].rate))
    return (regular + [window for _, window in busy])[:most]


class Cycles(nn.Module):
    """Adds a learned rate in each window to a law of steps."""

    types: Tensor
    spans: Tensor

    def __init__(self, statistics: CycleStatistics) -> None:
        super().__init__()
        windows, self.top = statistics.windows, statistics.top_log_rate
        spans = torch.tensor([[w.start, w.stop] for w in windows], dtype=torch.float64)
        self.register_buffer("spans", spans.T, persistent=False)
        self.register_buffer("types", torch.tensor([w.type for w in windows]), persistent=False)
        self.recalled_types = [w.type for w in windows] if statistics.recall else []
        log_rates = torch.tensor([w.rate for w in windows]).log()
        self.log_rates = nn.Parameter(log_rates.clamp(max=self.top - 0.1))

    def _last_times(self, scope: Scope, now: Tensor) -> Tensor:
        """[B, N, W]: the real time of the last event of each window's type, or -inf."""
        # One more than the time, so that the 0 that a state starts from can stand for none.
        marks = (now + 1) * (scope.types[..., None] == self.types)
        seen = scope.carry(self, lambda: marks.cummax(1).values, marks.maximum)
        recalled = scope.background.recalled
        earlier = -torch.inf if recalled is None else scope.background.to_real(recalled)[:, None]
        return torch.where(seen > 0, seen - 1, earlier)

    def forward(self, steps: StepsLaw, scope: Scope) -> WindowsLaw:
        background = scope.background
        last = self._last_times(scope, background.to_real(scope.times)[..., None])
        opens, closes = (
            background.to_model(last + edge) - scope.times[..., None] for edge in self.spans
        )
        heights = self.log_rates.clamp(max=self.top).exp()
        if not background.calendar.flat:  # a window keeps its mass, however the clock stretches it
            stretched = (closes - opens) / (self.spans[1] - self.spans[0])
            heights = heights / stretched.nan_to_num(1).clamp(min=1e-4).float()
        return WindowsLaw(steps, opens.float(), closes.float(), heights, self.types)
