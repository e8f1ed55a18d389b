"""Types that come back after a fixed time, such as a yearly renewal.

Other events fall in between, so a law of the gap since the last event cannot see that moment
coming. Narrow windows of the time since the type's own last event can. They lie on the real
clock, whatever the calendar.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import EventStatistics
from python_models.events.hawkes_attention.windows import WindowsLaw
from python_models.events.laws.steps import StepsLaw
from python_models.events.scope import Scope
from python_models.settings import Record

BINS = 24  # quantiles of a type's intervals
LEAST_EVENTS = 16  # in a window
LEAST_START = 2.0  # of a window, in mean gaps
LEAST_RATE = 4.0  # in a window, in events per mean gap
# A rare type can show a cycle in fewer returns, if they are far more regular than chance.
LEAST_RETURNS = 5
CLOSE = 0.05  # of the median interval
MOST_RETURNS = 0.75  # must be that close to it
NO_TIMEOUT = -1  # in a tensor, the `after` of a cycle's window


class Window(Record):
    """From `start` to `stop` mean gaps after an event, one of `type` came at `rate`.

    A cycle's window counts from the last event of that type. A time-out's counts from the very last
    event, if that is of the type `after`, which is K for an opening.
    """

    type: int = Field(ge=0)
    start: float = Field(gt=0)
    stop: float = Field(gt=0)
    rate: float = Field(gt=0)
    # Until `stop`, the type's share of other events is scaled by this: it seldom comes early.
    early: float = Field(1.0, gt=0, le=1)
    after: int | None = Field(None, ge=0)


class CycleStatistics(EventStatistics):
    windows: list[Window] = Field(default_factory=list)
    # Whether a window may follow an event that is out of the model's sight. Not so in format 1.
    recall: bool = False

    @model_validator(mode="after")
    def _check_windows(self) -> "CycleStatistics":
        if any(w.type >= self.num_types or w.stop <= w.start for w in self.windows):
            raise ValueError("each of windows needs a known type, and a stop after its start")
        return self


def _waits(train: Sequences) -> tuple[Array, Array, Array]:
    """For each event, sorted by type: its type, the wait for the next of that type, and if one came."""
    index = ranges(train.starts, train.stops)
    last = np.repeat(train.stops - 1, train.lengths)
    order = np.argsort(train.types[index], kind="stable")
    index = index[order]
    last = last[order]
    types = train.types[index]
    came = np.append((types[1:] == types[:-1]) & (last[1:] == last[:-1]), False)
    until = np.where(came, np.roll(index, -1), last)
    clock = train.clock.of_rows(np.repeat(np.arange(len(train)), train.lengths)[order])
    return types, clock.to_real(train.times[until]) - clock.to_real(train.times[index]), came


def _edges(intervals: Array, resolution: float, bins: int) -> Array:
    """Just under the quantiles, and just over those that repeat. None lies at a common value."""
    levels = np.quantile(intervals, np.linspace(0, 1, bins + 1), method="nearest")
    step = np.maximum(resolution, 4e-6 * levels)  # what the data and float32 can tell apart
    apart = np.diff(levels, prepend=-np.inf, append=np.inf) > np.append(step, 0) / 2
    closes = apart[1:] & ~apart[:-1]
    closes[-1] = True
    return np.sort(np.append((levels - step / 2)[apart[:-1]], (levels + step / 2)[closes]))


class Candidate(NamedTuple):
    window: Window
    returns: int  # that fell in it

    def gain(self) -> float:
        """About what the window adds to the log-likelihood."""
        return self.returns * np.log(self.window.rate)


class Returns(NamedTuple):
    """Of one type, in mean gaps."""

    kind: int
    waits: Array  # after each of its events: until the next, or until its sequence's last event
    intervals: Array  # those waits that ended in a return
    resolution: float

    def _windows(self, edges: Array, early: float = 1.0) -> list[Candidate]:
        """Those between these edges that have any returns."""
        found = []
        counts = np.histogram(self.intervals, edges)[0]
        for start, stop, count in zip(edges, edges[1:], counts, strict=False):
            if start >= LEAST_START and count:
                rate = count / (self.waits.clip(start, stop) - start).sum()
                window = Window(type=self.kind, start=start, stop=stop, rate=rate, early=early)
                found.append(Candidate(window, int(count)))
        return found

    def busy_windows(self) -> list[Candidate]:
        """Those in which the type comes faster than all types together usually do."""
        found = self._windows(_edges(self.intervals, self.resolution, BINS))
        return [x for x in found if x.returns >= LEAST_EVENTS and x.window.rate >= LEAST_RATE]

    def _on_time(self) -> Array:
        usual = np.median(self.intervals)
        return self.intervals[np.abs(self.intervals - usual) <= CLOSE * usual]

    def is_regular(self) -> bool:
        on_time = self._on_time()
        enough = len(on_time) >= max(LEAST_RETURNS, MOST_RETURNS * len(self.intervals))
        return enough and on_time.min() > LEAST_START

    def regular_windows(self, most: int) -> list[Window]:
        """Those around the median interval."""
        on_time = self._on_time()
        room = max(most - 1, 1)  # `_edges` may add one more window
        bins = int(np.clip(len(on_time) // 4, 1, room))
        edges = _edges(on_time, self.resolution, bins)
        # A return that is late for every window still comes, at the last one's rate.
        edges[-1] += edges[-1] - edges[0]
        early = ((self.intervals < edges[0]).sum() + 0.5) / (len(self.intervals) + 0.5)
        return [candidate.window for candidate in self._windows(edges, early)]


def find_windows(train: Sequences, statistics: EventStatistics, most: int) -> list[Window]:
    """The `most` windows that promise the largest gain in likelihood. Most data has none."""
    types, waits, came = _waits(train)
    waits = waits / statistics.mean_gap
    resolution = statistics.resolution / statistics.mean_gap
    bounds = np.searchsorted(types, np.arange(statistics.num_types + 1))
    busy: list[Candidate] = []
    regular: list[Returns] = []
    for kind in range(statistics.num_types):
        rows = slice(bounds[kind], bounds[kind + 1])
        returns = Returns(kind, waits[rows], waits[rows][came[rows]], resolution)
        if len(returns.intervals) < LEAST_RETURNS:
            continue
        found = returns.busy_windows()
        if len(found) <= 2 and returns.is_regular():  # too few to follow the returns' spread
            regular.append(returns)
        else:
            busy += found
    busy.sort(key=Candidate.gain, reverse=True)
    windows = [candidate.window for candidate in busy]
    room = min((most - len(windows)) // max(len(regular), 1), BINS // 3)
    for returns in regular:
        windows += returns.regular_windows(room)
    return windows[:most]


def _log_early(windows: list[Window], num_types: int) -> Tensor:
    """[W, K]: the log of each type's `early`, in the row of its last window alone."""
    log_early = torch.zeros(len(windows), num_types)
    for kind in {window.type for window in windows}:
        rows = [row for row, window in enumerate(windows) if window.type == kind]
        last = max(rows, key=lambda row: windows[row].stop)
        log_early[last, kind] = math.log(windows[last].early)
    return log_early


class Cycles(nn.Module):
    """Adds a learned rate in each window, of a cycle or a time-out, to a law of steps."""

    types: Tensor
    after: Tensor
    spans: Tensor
    log_early: Tensor

    def __init__(self, statistics: CycleStatistics) -> None:
        super().__init__()
        windows = statistics.windows
        self.top_log_rate = statistics.top_log_rate
        spans = torch.tensor([[w.start, w.stop] for w in windows], dtype=torch.float64)
        self.register_buffer("spans", spans.T, persistent=False)
        self.register_buffer("types", torch.tensor([w.type for w in windows]), persistent=False)
        after = [NO_TIMEOUT if w.after is None else w.after for w in windows]
        self.register_buffer("after", torch.tensor(after), persistent=False)
        log_early = _log_early(windows, statistics.num_types)
        self.register_buffer("log_early", log_early, persistent=False)
        self.seldom_early = any(w.early < 1 for w in windows)
        self.recalled_types = [w.type for w in windows] if statistics.recall else []
        log_rates = torch.tensor([w.rate for w in windows]).log()
        self.log_rates = nn.Parameter(log_rates.clamp(max=self.top_log_rate - 0.1))

    def _last_times(self, scope: Scope, now: Tensor) -> Tensor:
        """[B, N, W]: the real time of the event that each window counts from, or -inf."""
        # One more than the time, so that the 0 that a state starts from can stand for none.
        marks = (now + 1) * (scope.types[..., None] == self.types)
        seen = scope.carry(self, lambda: marks.cummax(1).values, marks.maximum)
        recalled = scope.background.recalled
        earlier = -torch.inf if recalled is None else scope.background.to_real(recalled)[:, None]
        of_cycles = torch.where(seen > 0, seen - 1, earlier)
        of_timeouts = torch.where(scope.types[..., None] == self.after, now, -torch.inf)
        return torch.where(self.after == NO_TIMEOUT, of_cycles, of_timeouts)

    def forward(self, steps: StepsLaw, scope: Scope) -> WindowsLaw:
        last = self._last_times(scope, scope.background.to_real(scope.times)[..., None])
        return self._with_windows(steps, scope, last, is_foreseen=False)

    def _with_windows(
        self, steps: StepsLaw, scope: Scope, last: Tensor, is_foreseen: bool
    ) -> WindowsLaw:
        """If it `is_foreseen`, the level stays as it was at each event, as it does in predictions."""
        background = scope.background
        now = scope.times[..., None]
        opens, closes = (
            background.to_model(last + edge, now if is_foreseen else None) - now
            for edge in self.spans
        )
        foresee = None
        if background.clock.level is not None and not is_foreseen:
            foresee = functools.partial(self._with_windows, steps, scope, last, is_foreseen=True)
        heights = self.log_rates.clamp(max=self.top_log_rate).exp()
        # A window keeps its mass, however the clock stretches it.
        if not background.clock.is_steady:
            stretched = (closes - opens) / (self.spans[1] - self.spans[0])
            heights = heights / stretched.nan_to_num(1).clamp(min=1e-4).float()
        if self.seldom_early:
            steps = steps.with_mix_scaled((closes > 0).float() @ self.log_early)
        return WindowsLaw(steps, opens.float(), closes.float(), heights, self.types, foresee)
