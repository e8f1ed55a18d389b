"""METP: events whose intensity is driven by outside covariates, at a lag that it learns."""

import functools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from python_models import devices
from python_models.blocks import plain_transformer, sinusoids
from python_models.data.sequences import Array, EventBatch, Sequences
from python_models.events.base import IntensityModel, TransformerSettings
from python_models.events.laws.base import Law
from python_models.events.metp import time_steps
from python_models.events.metp.lags import LagExpert, Mixture, Summary
from python_models.events.metp.law import TimeStepLaw
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.heads import inverse_softplus, start_at, type_shares
from python_models.events.scope import Branches, Scope, Whole
from python_models.settings import Depth, Fraction, Width
from tppkernels.ops.rowwise.piecewise import piece_of

# Over all rows of a roll-out: the steps prepared at first, and past which they stop growing and repeat.
ROLL_OUT_STEPS = time_steps.MAX_STEPS // 32
MOST_GROWN_STEPS = time_steps.MAX_STEPS // 4


class METPSettings(TransformerSettings):
    context: int = Field(32, ge=4, le=65536)
    layers: Depth = 1
    d_covariate: Width = 16
    step: float | None = Field(None, gt=0)  # in the data's unit
    period: int | None = Field(None, ge=1, le=1024)  # in steps; by default from the DFT
    max_period: int = Field(96, ge=2, le=1024)
    depth: Depth = 3
    strides: list[Annotated[int, Field(ge=1, le=256)]] = Field(
        default=[1, 2, 4, 6, 8], min_length=1
    )
    top_experts: int = Field(2, ge=0)
    alignment: float = Field(0.01, ge=0)  # eta, the weight of the symmetric KL
    first_stage: Fraction = 0.2  # of the epochs
    use_covariates: bool = True
    lag_attention: bool = True
    mixture_of_experts: bool = True
    event_encoding: bool = True
    elapsed_term: bool = True


class Outside(NamedTuple):
    """The covariates' part, on each row's grid."""

    drive: Tensor  # [B, T, K], added to the logits
    offset: Tensor  # [B, 1]: the place on the grid, which is in real time, of the row's first event
    known: Tensor  # [B]: the last step that is prepared, and no mere repeat
    summaries: list[Summary]
    shares: Tensor  # [B, T, experts]


class METP(IntensityModel):
    """softplus(rho tau / (t_i + 1) + w . [h_i, p(t)] + b), constant within a time step."""

    Settings, Statistics = METPSettings, time_steps.TimeStepStatistics
    ignored_options = ()
    statistics: time_steps.TimeStepStatistics
    knots: Tensor

    def __init__(self, settings: METPSettings, statistics: time_steps.TimeStepStatistics) -> None:
        super().__init__(settings, statistics)
        s, known, columns = settings, statistics.num_types, len(statistics.covariate_mean)
        self.width = statistics.step / statistics.mean_gap
        self.steps = min(math.ceil(2 * statistics.longest_wait / statistics.step) + 1, 1024)
        self.embedding, self.encoder = EventEmbedding(statistics, s.d_model), plain_transformer(s)
        self.base, self.rho = nn.Linear(s.d_model, known), nn.Parameter(torch.zeros(known))
        self.register_buffer(
            "knots", torch.tensor(statistics.knots(12 if s.elapsed_term else 1)).float()
        )
        self.elapsed = nn.Parameter(torch.zeros(len(self.knots) * known))
        strides = sorted(set(s.strides)) if columns and s.use_covariates else []
        self.experts = nn.ModuleList(
            LagExpert(columns, s.d_covariate, statistics.period, s.depth, k, s.lag_attention)
            for k in strides
        )
        self.mixture = (
            Mixture(len(strides), s.d_covariate, s.top_experts)
            if s.mixture_of_experts and len(strides) > 1
            else None
        )
        self.to_drive = nn.Linear(s.d_covariate, known, bias=False) if strides else None
        self.first_stage = False

    @classmethod
    def measure(cls, data: Any, settings: Any) -> time_steps.TimeStepStatistics:
        return time_steps.measure(data, settings.step, settings.period, settings.max_period)

    @property
    def floats_per_event(self) -> int:
        return self.steps * self.statistics.num_types

    def prepare(self, train: Sequences) -> None:
        start_at(self.base, inverse_softplus(type_shares(train, self.statistics.num_types)))
        for expert in self.experts:
            start_at(expert.label, torch.tensor([min(self.width, 0.5)]).logit())  # type: ignore[arg-type]

    def begin_epoch(self, epoch: int) -> bool:
        """The first stage trains the lag attention alone."""
        length = int(self.settings.first_stage * self.settings.epochs)
        self.first_stage = len(self.experts) > 0 and epoch < length
        self.requires_grad_(not self.first_stage)
        self.experts.requires_grad_(True)
        return not self.first_stage

    def _extent(self, batch: EventBatch) -> tuple[Array, Array]:
        """[B] each: the real times of each row's first event and of its end."""
        batch = batch.readable
        last = batch.last_times[:, 0] if batch.ends is None else batch.ends
        first = batch.calendar.to_real(batch.times[:, 0].cpu().numpy())
        return first, batch.calendar.to_real(last.cpu().numpy())

    @property
    def _usual_ahead(self) -> int:
        """The steps past its history that a roll-out prepares at first."""
        return self.steps + math.ceil(2 * self.span / self.width)

    def histories_at_once(self, batch: EventBatch) -> int:
        most = super().histories_at_once(batch)
        if not len(self.experts):
            return most
        first, last = self._extent(batch)
        steps = (last - first).max() / self.statistics.step + self._usual_ahead
        return max(min(most, int(ROLL_OUT_STEPS / steps)), 1)

    def outside(self, batch: EventBatch, ahead: int = 0) -> Outside:
        """From a period before each row's first event to `ahead` steps after its end."""
        s, stats = self.settings, self.statistics
        first, last = self._extent(batch)
        start, warm_up = stats.index(first) - stats.period, s.depth * stats.period + max(s.strides)
        steps = int((stats.index(last) - start).max()) + 2 + ahead
        # A format 1 run has no `file_period`, and is scored with the last value held.
        repeat = stats.file_period or (stats.period if ahead else 1)
        values = stats.covariates(batch.readable, start - warm_up, warm_up + steps, repeat)
        series = devices.send(torch.tensor(values).float(), self.device)
        summaries = [expert(series, steps) for expert in self.experts]
        z = torch.stack([summary.z for summary in summaries], 2)
        shares = (
            torch.full_like(z[..., 0], 1 / len(summaries))
            if self.mixture is None
            else self.mixture(z)
        )
        known = np.maximum(stats.last_known(batch.readable) - start, stats.period)
        known = np.minimum(known + (stats.file_period or 0), steps - 1)
        offset = (first - stats.origin) / stats.step - start + time_steps.NUDGE
        drive = self.to_drive((shares[..., None] * z).sum(2))  # type: ignore[misc]
        return Outside(
            drive,
            devices.send(torch.tensor(offset, dtype=torch.float64), self.device)[:, None],
            devices.send(torch.tensor(known).long(), self.device),
            summaries,
            shares,
        )

    def lag_weights(self, batch: EventBatch) -> dict[int, Tensor]:
        """For each stride, the mean attention on what was known 0, 1, ... strides before a step."""
        strides = sorted(set(self.settings.strides))
        return {
            k: part.weights.mean((0, 1))
            for k, part in zip(strides, self.outside(batch).summaries, strict=True)
        }

    def scope(self, batch: EventBatch, record: bool = False) -> Whole:
        scope = super().scope(batch, record)
        if len(self.experts):
            scope.states[Outside] = self.outside(batch, self._usual_ahead if record else 0)
            scope.states[EventBatch] = batch
        return scope

    def _places(self, scope: Scope, outside: Outside, times: Tensor) -> Tensor:
        """[B, ...]: where times of the scope lie on each row's grid."""
        real = scope.background.to_real(times).flatten(1)
        return (real / self.width + outside.offset).view_as(times)

    def _outside_of(self, scope: Scope) -> Outside | None:
        """In a roll-out, it grows as futures reach its end, until it would only repeat."""
        states = (scope.history if isinstance(scope, Branches) else scope).states
        outside = states.get(Outside)
        if outside is None or not isinstance(scope, Branches):
            return outside
        prepared = outside.drive.shape[1]
        needed = self._places(scope, outside, scope.times + self.steps * self.width).amax(1)
        short = (needed >= prepared) & (outside.known == prepared - 1)
        if short.any() and prepared * len(short) <= MOST_GROWN_STEPS:
            states[Outside] = self.outside(states[EventBatch], 2 * prepared)
            return self._outside_of(scope)
        return outside

    def _real_steps(self, scope: Scope, event: Tensor, step: Tensor) -> Tensor:
        """How many steps of the real clock after these events the law's steps begin."""
        background = scope.background
        if background.calendar.flat:
            return step
        times = (background.first_time + scope.times * background.unit).flatten()[event]
        later = times + step.double() * self.statistics.step
        elapsed = background.calendar.to_real(later) - background.calendar.to_real(times)
        return (elapsed / self.statistics.step + time_steps.NUDGE).long()

    def law(self, scope: Scope) -> Law:
        x = self.embedding(scope)
        x = x + sinusoids(scope.times, x.shape[-1]) if self.settings.event_encoding else x
        base = self.base(self.encoder(x, scope.fusable_attend)).flatten(0, 1)
        times = scope.times.flatten().float()
        outside = self._outside_of(scope)
        period, elapsed = self.statistics.period, self.elapsed.view(len(self.knots), -1)

        def logits(event: Tensor, step: Tensor, blind: bool = False) -> Tensor:
            tau = (step + 0.5) * self.width
            own = (
                base[event]
                + self.rho * (tau / (times[event] + 1))[..., None]
                + elapsed[piece_of(self.knots, tau)]
            )
            if outside is None:
                return own
            row = event // scope.times.shape[1]
            now = self._places(scope, outside, scope.times).flatten()[event].long()
            # Past what is known, the last known period repeats.
            known = outside.known[row].minimum(now) if blind else outside.known[row]
            at = now + self._real_steps(scope, event, step)
            repeat = known.clamp(max=period if blind else self.statistics.file_period or period)
            at = torch.where(at <= known, at, known - (known - at) % repeat)
            return own + outside.drive[row, at]

        ahead = functools.partial(logits, blind=True)
        return TimeStepLaw(scope.gaps, self.width, self.steps, logits, ahead)

    def _structure_loss(self, batch: EventBatch, scope: Whole) -> Tensor:
        """Each expert's cross-entropy on 'an event falls in this step', and its misalignment."""
        outside: Outside = scope.states[Outside]
        step = (self._places(scope, outside, scope.times) - 2 * time_steps.NUDGE).long()
        happened = (
            torch.zeros_like(outside.drive[..., 0])
            .scatter_add(1, step.roll(-1, 1), batch.scored.float())
            .clamp(max=1)
        )
        opening = step.gather(1, batch.exposed.int().argmax(1, keepdim=True))
        grid_steps = torch.arange(happened.shape[1], device=self.device)
        inside = (grid_steps > opening) & (grid_steps <= step[:, -1:])
        terms = (
            nn.functional.binary_cross_entropy_with_logits(part.logit, happened, reduction="none")
            + self.settings.alignment * self.width * part.misalignment
            for part in outside.summaries
        )
        return torch.stack([devices.sum_where(inside, term) for term in terms]).sum()

    def loss(self, batch: EventBatch) -> Tensor:
        if not (self.training and len(self.experts)):
            return super().loss(batch)
        scope = self.scope(batch)
        structure = self._structure_loss(batch, scope)
        if self.first_stage:
            return structure
        return structure - self._terms(batch, *self.teacher(batch, scope))[0].sum()
