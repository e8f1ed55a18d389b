"""Types that come back after a fixed time, such as a yearly renewal.

Other events fall in between, so a law of the gap since the last event cannot see that moment
coming. Narrow windows of the time since the type's own last event can.
"""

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


class Window(Record):
    """From `start` to `stop` mean gaps after an event of `type`, the next one came at `rate`."""

    type: int = Field(ge=0)
    start: float = Field(gt=0)
    stop: float = Field(gt=0)
    rate: float = Field(gt=0)


class CycleStatistics(EventStatistics):
    windows: list[Window] = Field(default_factory=list)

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
    return types, train.times[np.where(came, np.roll(index, -1), last)] - train.times[index], came


def _edges(intervals: Array, resolution: float) -> Array:
    """Just under the quantiles, and just over those that repeat. None lies at a common value."""
    levels = np.quantile(intervals, np.linspace(0, 1, BINS + 1), method="nearest")
    step = np.maximum(resolution, 4e-6 * levels)  # what the data and float32 can tell apart
    apart = np.diff(levels, prepend=-np.inf, append=np.inf) > np.append(step, 0) / 2
    closes = apart[1:] & ~apart[:-1]
    closes[-1] = True
    return np.sort(np.append((levels - step / 2)[apart[:-1]], (levels + step / 2)[closes]))


def find_windows(train: Sequences, statistics: EventStatistics, most: int) -> list[Window]:
    """The `most` windows that promise the largest gain in likelihood. Most data has none."""
    types, waits, came = _waits(train)
    waits, found = waits / statistics.mean_gap, []
    bounds = np.searchsorted(types, np.arange(statistics.num_types + 1))
    for kind in np.flatnonzero(np.diff(bounds) >= LEAST_EVENTS):
        own = slice(bounds[kind], bounds[kind + 1])
        intervals = waits[own][came[own]]
        if len(intervals) < LEAST_EVENTS:
            continue
        edges = _edges(intervals, statistics.resolution / statistics.mean_gap)
        counts = np.histogram(intervals, edges)[0]
        for start, stop, count in zip(edges, edges[1:], counts, strict=False):
            if start >= LEAST_START and count >= LEAST_EVENTS:
                rate = count / (waits[own].clip(start, stop) - start).sum()
                if rate >= LEAST_RATE:
                    window = Window(type=kind, start=start, stop=stop, rate=rate)
                    found.append((count * np.log(rate), window))
    return [window for _, window in sorted(found, key=lambda pair: -pair[0])[:most]]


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
        log_rates = torch.tensor([w.rate for w in windows]).log()
        self.log_rates = nn.Parameter(log_rates.clamp(max=self.top - 0.1))

    def forward(self, steps: StepsLaw, scope: Scope) -> WindowsLaw:
        # One more than the time of each type's last event, so that 0 can stand for none.
        now = scope.times[..., None] + 1
        marks = now * (scope.types[..., None] == self.types)
        last = scope.carry(self, lambda: marks.cummax(1).values, marks.maximum)
        since = torch.where(last > 0, now - last, torch.inf)
        opens, closes = ((edge - since).float() for edge in self.spans)
        return WindowsLaw(
            steps, opens, closes, self.log_rates.clamp(max=self.top).exp(), self.types
        )
