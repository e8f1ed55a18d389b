"""DeTPP (Karpukhin and Savchenko, 2024): one pass proposes all the events of a horizon."""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
import scipy
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from python_models import devices
from python_models.data.sequences import EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventModel, EventSettings, Prediction, Step
from python_models.events.laws.steps import draw_types
from python_models.events.outputs import (
    GAP_LEVEL_METRICS,
    GIVEN_TIME_METRICS,
    LIKELIHOOD_METRICS,
    ScoredSlots,
)
from python_models.events.parts.cuts import Cuts
from python_models.events.parts.history_gru import HistoryGRU
from python_models.events.parts.starting_values import start_at, type_shares
from python_models.settings import Width

MOST_EMPTY_HORIZONS = 256  # of one future, which then counts as ended
SLOTS_AT_ONCE = 2**15


class DeTPPSettings(EventSettings):
    d_model: Width = 48
    d_hidden: Width = 64
    slots: int = Field(32, ge=1, le=256)
    reach: float = Field(12.0, gt=0, le=1000)  # the horizon, in mean gaps
    time_weight: float = Field(1.0, gt=0)  # in the loss, of an error of one mean gap
    next_weight: float = Field(0.5, ge=0)  # in the loss, of the next event alone
    cuts: int = Field(8, ge=1, le=256)  # histories drawn from each training sequence in a step


class Slots(NamedTuple):
    """[..., slots]: the events that may come within the horizon."""

    times: Tensor  # in mean gaps since the last event
    log_odds: Tensor  # of occurring
    log_shares: Tensor  # [..., slots, K]

    def log_chances_of_first(self) -> Tensor:
        """That each slot is the first to occur. The slots must be in order."""
        log_absent = logsigmoid(-self.log_odds)
        return logsigmoid(self.log_odds) + log_absent.cumsum(-1) - log_absent

    def in_order(self) -> "Slots":
        times, order = self.times.sort(-1)
        log_shares = self.log_shares.take_along_dim(order[..., None], -2)
        return Slots(times, self.log_odds.gather(-1, order), log_shares)


class SlotHead(nn.Module):
    """One network for all slots, which differ by a learned query."""

    def __init__(self, settings: DeTPPSettings, num_types: int) -> None:
        super().__init__()
        self.reach = settings.reach
        width = settings.d_hidden
        self.from_state = nn.Linear(settings.d_model, width)
        self.queries = nn.Parameter(0.5 * torch.randn(settings.slots, width))
        self.hidden = nn.Sequential(nn.GELU(), nn.Linear(width, width), nn.GELU())
        self.out = nn.Linear(width, 2 + num_types)
        # Slots start spread over the horizon.
        self.places = nn.Parameter(((torch.arange(settings.slots) + 0.5) / settings.slots).logit())

    def prepare(self, shares: Tensor) -> None:
        log_odds = torch.tensor(min(self.reach / len(self.places), 0.9)).logit()
        start_at(self.out, torch.cat([torch.zeros(1), log_odds[None], shares.log()]))

    def forward(self, state: Tensor) -> Slots:
        out = self.out(self.hidden(self.from_state(state)[..., None, :] + self.queries))
        times = self.reach * torch.sigmoid(out[..., 0] + self.places)
        return Slots(times, out[..., 1], out[..., 2:].log_softmax(-1))


def cheapest_matching(costs: Tensor, counts: Tensor) -> Tensor:
    """[R, slots, events], true at the pairs that give each of a row's first `counts` events a slot."""
    on_host = costs.detach().nan_to_num().cpu().numpy()
    matched = np.zeros(on_host.shape, bool)
    for row, count in enumerate(counts.tolist()):
        slots, events = scipy.optimize.linear_sum_assignment(on_host[row, :, :count])
        matched[row, slots, events] = True
    return devices.send(torch.from_numpy(matched), costs.device)


class _PartialFutures(NamedTuple):
    """Futures as far as they have come, [R] or [R, ...]."""

    state: Tensor
    start: Tensor  # of the next horizon
    last_time: Tensor
    length: Tensor
    times: Tensor  # [R, steps + 1]. The last place takes what is left over
    types: Tensor

    def of(self, rows: Tensor) -> "_PartialFutures":
        return _PartialFutures(*(x[rows] for x in self))

    def put(self, rows: Tensor, futures: "_PartialFutures") -> None:
        for whole, part in zip(self, futures, strict=True):
            whole[rows] = part


class DeTPP(EventModel[DeTPPSettings]):
    Settings = DeTPPSettings
    unavailable: ClassVar = {
        **dict.fromkeys((*LIKELIHOOD_METRICS, *GAP_LEVEL_METRICS), "its slots have no density"),
        **dict.fromkeys(GIVEN_TIME_METRICS, "times and types are proposed together"),
    }

    def __init__(self, settings: DeTPPSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        self.reader = HistoryGRU(statistics, settings.d_model)
        self.head = SlotHead(settings, statistics.num_types)

    @property
    def floats_per_event(self) -> int:
        """Batch sizes allow for the many nodes of a quadrature. 16 slots cost about as much."""
        widest = max(self.statistics.num_types, self.settings.d_hidden)
        return widest * math.ceil(self.settings.slots / 16)

    def examples(self, split: Sequences) -> Sequences:
        return super().examples(split.without_silence())

    def prepare(self, train: Sequences) -> None:
        self.head.prepare(type_shares(train, self.statistics.num_types))

    def loss(self, batch: EventBatch) -> Tensor:
        """Of the slots that the horizon's events are matched to, and of the first slot to occur."""
        settings = self.settings
        scope = self.scope(batch)
        cuts = Cuts.draw(batch, settings.cuts)
        slots = self.head(self.reader(scope)[cuts.rows, cuts.last]).in_order()
        truth = cuts.following(scope, settings.slots)
        times = truth.gaps.cumsum(1)
        counts = (truth.real & (times <= settings.reach)).sum(1)

        # An event of the unknown type K is matched by its time alone.
        log_shares = nn.functional.pad(slots.log_shares, (0, 1))
        of_types = log_shares.gather(-1, truth.types[:, None].expand(-1, settings.slots, -1))
        of_times = settings.time_weight * (slots.times[..., None] - times[:, None]).abs()
        misfits = of_times - of_types
        # Past the row's end, nothing is known of whether a slot occurs.
        watched = slots.times <= times[:, -1:]
        if_matched = -logsigmoid(slots.log_odds)
        if_spare = -logsigmoid(-slots.log_odds)
        matched = cheapest_matching(misfits + (if_matched - if_spare)[..., None], counts)
        of_occurring = torch.where(matched.any(-1), if_matched, if_spare) * watched
        of_horizon = (of_occurring.sum(1) + (misfits * matched).sum((1, 2))) / settings.reach

        # Which slots occur is learned from the matching alone.
        log_first = slots.log_chances_of_first().log_softmax(-1).detach()
        of_next = -(log_first - misfits[..., 0]).logsumexp(-1) * (counts > 0)
        return ((of_horizon + settings.next_weight * of_next) * cuts.weights).sum()

    def _last_states(self, batch: EventBatch) -> Tensor:
        rows = torch.arange(len(batch), device=self.device)
        return self.reader(self.scope(batch))[rows, batch.lengths - 1]

    def slots(self, batch: EventBatch) -> Slots:
        """[B, slots], after each row's last event."""
        return self.head(self._last_states(batch))

    def scored_slots(self, batch: EventBatch, window: float) -> ScoredSlots | None:
        unit = self.statistics.mean_gap
        if self.settings.reach * unit < window:
            return None
        slots = self.slots(batch)
        times = batch.clock.real_gaps(batch.last_times, slots.times.double() * unit)
        scores = slots.log_odds.sigmoid()[..., None] * slots.log_shares.exp()
        return ScoredSlots(times, scores)

    def predict(self, batch: EventBatch) -> Prediction:
        """Of the first slot that occurs. If none does, the same slots stand for the next horizon."""
        slots = self.head(self.reader(self.scope(batch))).in_order()
        first = slots.log_chances_of_first().softmax(-1)
        log_empty = logsigmoid(-slots.log_odds).sum(-1)
        empty_horizons = (1 / torch.expm1(-log_empty)).clamp(max=MOST_EMPTY_HORIZONS)
        gaps = slots.times + self.settings.reach * empty_horizons[..., None]
        mean = (first * batch.real_gaps(gaps.double() * self.statistics.mean_gap)).sum(-1)
        return Prediction(None, mean, (first[..., None] * slots.log_shares.exp()).sum(-2), None)

    def _one_more_horizon(
        self, drawn: _PartialFutures, generator: torch.Generator | None
    ) -> _PartialFutures:
        slots = self.head(drawn.state)
        uniform = torch.empty_like(slots.times).uniform_(generator=generator)
        occurs = uniform < slots.log_odds.sigmoid()
        times, order = slots.times.masked_fill(~occurs, torch.inf).sort(1)
        types = draw_types(slots.log_shares, generator).gather(1, order)
        real = times.isfinite()
        times = times + drawn.start[:, None]
        count = real.sum(1)

        spare = drawn.times.shape[1] - 1
        places = (drawn.length[:, None] + real.cumsum(1) - 1).masked_fill(~real, spare)
        places = places.clamp(max=spare)
        gaps = torch.where(real, times.diff(prepend=drawn.last_time[:, None]), 0)
        states = self.reader.onward(drawn.state, gaps.float(), types)
        states = torch.cat([drawn.state[:, None], states], 1)
        return _PartialFutures(
            state=states.take_along_dim(count[:, None, None], 1)[:, 0],
            start=drawn.start + self.settings.reach,
            last_time=drawn.last_time + gaps.sum(1),
            length=drawn.length + count,
            times=drawn.times.scatter(1, places, times),
            types=drawn.types.scatter(1, places, types),
        )

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        """Each slot occurs by its own chance. A further horizon starts where the last one ends."""
        states = self._last_states(batch).repeat_interleave(samples, 0)
        zeros = states.new_zeros(len(states), dtype=torch.float64)
        times = zeros.new_full((len(states), steps + 1), torch.inf)
        types = torch.zeros_like(times, dtype=torch.int64)
        drawn = _PartialFutures(
            states,
            start=zeros,
            last_time=zeros.clone(),
            length=zeros.long(),
            times=times,
            types=types,
        )
        for _ in range(steps + MOST_EMPTY_HORIZONS):
            short = (drawn.length < steps).nonzero()[:, 0]
            if not len(short):
                break
            for rows in short.split(SLOTS_AT_ONCE // self.settings.slots):
                drawn.put(rows, self._one_more_horizon(drawn.of(rows), generator))
        gaps = drawn.times.diff(prepend=torch.zeros_like(times[:, :1]))
        gaps = gaps.nan_to_num(nan=torch.inf, posinf=torch.inf)
        shape = (len(batch), samples, steps)
        yield from self.as_steps(gaps[:, :steps].view(shape), drawn.types[:, :steps].view(shape))
