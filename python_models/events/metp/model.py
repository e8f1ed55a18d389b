"""METP: events whose intensity is driven by covariates, at a lag that it learns."""

import functools
import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from python_models import devices
from python_models.blocks import plain_transformer, sinusoids
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, EventBatch, Sequences
from python_models.events.base import IntensityModel, TransformerSettings
from python_models.events.laws.base import Law
from python_models.events.metp import time_steps
from python_models.events.metp.lags import ExpertOutput, LagExpert, Mixture
from python_models.events.metp.law import TimeStepLaw
from python_models.events.metp.time_steps import MAX_STEPS, NUDGE, TimeStepStatistics
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.starting_values import inverse_softplus, start_at, type_shares
from python_models.events.scope import Branches, Scope, Whole
from python_models.events.scorer import Scorer
from python_models.settings import Depth, Fraction, Width
from tppkernels.ops.rowwise.piecewise import piece_of

# Over all rows of a roll-out: the steps prepared at first, and past which they stop growing and repeat.
ROLL_OUT_STEPS = MAX_STEPS // 32
MOST_GROWN_STEPS = MAX_STEPS // 4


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


class CovariateEffect(NamedTuple):
    """The covariates' part of the intensity, at each row's T time steps. Those lie in real time."""

    drive: Tensor  # [B, T, K], added to the logits
    offset: Tensor  # [B, 1]: the place of the row's first event, in steps
    known: Tensor  # [B]: the last step that is prepared, and no mere repeat
    summaries: list[ExpertOutput]  # of each expert
    shares: Tensor  # [B, T, experts]


Outside = CovariateEffect  # its name in version 0.1


class _Prepared(NamedTuple):
    """Kept with a scope. With the batch, a roll-out can prepare the effect further ahead."""

    batch: EventBatch
    effect: CovariateEffect


class METP(IntensityModel[METPSettings]):
    """softplus(rho tau / (t_i + 1) + w . [h_i, p(t)] + b), constant within a time step."""

    Settings = METPSettings
    Statistics = TimeStepStatistics
    ignored_options = ()
    statistics: TimeStepStatistics
    knots: Tensor

    def __init__(self, settings: METPSettings, statistics: TimeStepStatistics) -> None:
        super().__init__(settings, statistics)
        num_types = statistics.num_types
        self.step_length = statistics.step / statistics.mean_gap  # in mean gaps
        self.max_steps = min(math.ceil(2 * statistics.longest_wait / statistics.step) + 1, 1024)

        # The events' part.
        self.embedding = EventEmbedding(statistics, settings.d_model)
        self.encoder = plain_transformer(settings)
        self.base = nn.Linear(settings.d_model, num_types)
        self.rho = nn.Parameter(torch.zeros(num_types))
        knots = statistics.knots(12 if settings.elapsed_term else 1)
        self.register_buffer("knots", torch.tensor(knots).float())
        self.elapsed = nn.Parameter(torch.zeros(len(self.knots) * num_types))

        # The covariates' part: an expert for each stride, and a mixture of them.
        columns = len(statistics.covariate_mean)
        strides = sorted(set(settings.strides)) if columns and settings.use_covariates else []
        self.experts = nn.ModuleList(
            LagExpert(
                columns,
                width=settings.d_covariate,
                period=statistics.period,
                depth=settings.depth,
                stride=stride,
                attention=settings.lag_attention,
            )
            for stride in strides
        )
        self.mixture = None
        if settings.mixture_of_experts and len(strides) > 1:
            self.mixture = Mixture(len(strides), settings.d_covariate, settings.top_experts)
        self.to_drive = nn.Linear(settings.d_covariate, num_types, bias=False) if strides else None
        self.first_stage = False

    @classmethod
    def measure(cls, data: EventData, settings: METPSettings) -> TimeStepStatistics:
        return time_steps.measure(data, settings.step, settings.period, settings.max_period)

    @property
    def floats_per_event(self) -> int:
        return self.max_steps * self.statistics.num_types

    def prepare(self, train: Sequences) -> None:
        start_at(self.base, inverse_softplus(type_shares(train, self.statistics.num_types)))
        for expert in self.experts:
            assert isinstance(expert, LagExpert)
            start_at(expert.label, torch.tensor([min(self.step_length, 0.5)]).logit())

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
        first = batch.clock.to_real(batch.times[:, 0].cpu().numpy())
        return first, batch.clock.to_real(last.cpu().numpy())

    @property
    def _usual_ahead(self) -> int:
        """The steps past its history that a roll-out prepares at first."""
        return self.max_steps + math.ceil(2 * self.span / self.step_length)

    def histories_at_once(self, batch: EventBatch) -> int:
        if not len(self.experts):
            return len(batch)
        first, last = self._extent(batch)
        steps = (last - first).max() / self.statistics.step + self._usual_ahead
        return max(int(ROLL_OUT_STEPS / steps), 1)

    def _expert_shares(self, z: Tensor) -> Tensor:
        """[B, T, experts, d] -> [B, T, experts]"""
        if self.mixture is None:
            return torch.full_like(z[..., 0], 1 / len(self.experts))
        return self.mixture(z)

    def covariate_effect(self, batch: EventBatch, ahead: int = 0) -> CovariateEffect:
        """From a period before each row's first event to `ahead` steps after its end."""
        assert self.to_drive is not None
        statistics = self.statistics
        first, last = self._extent(batch)
        start = statistics.index(first) - statistics.period
        last_step = int((statistics.index(last) - start).max())
        steps = last_step + 2 + ahead  # through the step after the last
        warm_up = self.settings.depth * statistics.period + max(self.settings.strides)
        # A format 1 run has no `file_period`, and is scored with the last value held.
        period = statistics.file_period or (statistics.period if ahead else 1)
        values = statistics.covariates(batch.readable, start - warm_up, warm_up + steps, period)
        series = devices.send(torch.tensor(values).float(), self.device)

        summaries = [expert(series, steps) for expert in self.experts]
        z = torch.stack([summary.z for summary in summaries], 2)
        shares = self._expert_shares(z)

        known = np.maximum(statistics.last_known(batch.readable) - start, statistics.period)
        known = np.minimum(known + (statistics.file_period or 0), steps - 1)
        offset = (first - statistics.origin) / statistics.step - start + NUDGE
        return CovariateEffect(
            drive=self.to_drive((shares[..., None] * z).sum(2)),
            offset=devices.send(torch.tensor(offset, dtype=torch.float64), self.device)[:, None],
            known=devices.send(torch.tensor(known).long(), self.device),
            summaries=summaries,
            shares=shares,
        )

    outside = covariate_effect  # its name in version 0.1

    def lag_weights(self, batch: EventBatch) -> dict[int, Tensor]:
        """For each stride, the mean attention on what was known 0, 1, ... strides before a step."""
        strides = sorted(set(self.settings.strides))
        summaries = self.covariate_effect(batch).summaries
        return {
            stride: summary.weights.mean((0, 1))
            for stride, summary in zip(strides, summaries, strict=True)
        }

    def scope(self, batch: EventBatch, record: bool = False) -> Whole:
        scope = super().scope(batch, record)
        if len(self.experts):
            self._prepare_effect(scope, batch, self._usual_ahead if record else 0)
        return scope

    def _prepare_effect(self, scope: Whole, batch: EventBatch, ahead: int) -> None:
        scope.states[_Prepared] = _Prepared(batch, self.covariate_effect(batch, ahead))

    def _places(self, scope: Scope, effect: CovariateEffect, times: Tensor) -> Tensor:
        """[B, ...]: where times of the scope lie among each row's time steps."""
        real = scope.background.to_real(times).flatten(1)
        return (real / self.step_length + effect.offset).view_as(times)

    def _effect_in(self, scope: Scope) -> CovariateEffect | None:
        """In a roll-out, it grows as futures reach its end, until it would only repeat."""
        history = scope.history if isinstance(scope, Branches) else scope
        assert isinstance(history, Whole)
        prepared = history.states.get(_Prepared)
        if not isinstance(prepared, _Prepared):
            return None
        effect = prepared.effect
        if not isinstance(scope, Branches):
            return effect
        steps = effect.drive.shape[1]
        furthest_times = scope.times + self.max_steps * self.step_length
        needed = self._places(scope, effect, furthest_times).amax(1)
        is_short = (needed >= steps) & (effect.known == steps - 1)
        if is_short.any() and steps * len(is_short) <= MOST_GROWN_STEPS:
            self._prepare_effect(history, prepared.batch, 2 * steps)
            return self._effect_in(scope)
        return effect

    def _real_steps(self, scope: Scope, event: Tensor, step: Tensor) -> Tensor:
        """How many steps of the real clock after these events the law's steps begin."""
        background = scope.background
        if background.clock.is_steady:
            return step
        times = (background.first_time + scope.times * background.unit).flatten()[event]
        later = times + step.double() * self.statistics.step
        elapsed = background.clock.to_real(later) - background.clock.to_real(times)
        return (elapsed / self.statistics.step + NUDGE).long()

    def _drive(
        self, scope: Scope, effect: CovariateEffect, event: Tensor, step: Tensor, foreseen: bool
    ) -> Tensor:
        """The covariates' logits in these steps after these events.

        Past what is known, the last known period repeats. If `foreseen`, nothing is known after
        the event itself.
        """
        row = event // scope.times.shape[1]
        now = self._places(scope, effect, scope.times).flatten()[event].long()
        known = effect.known[row]
        if foreseen:
            known = known.minimum(now)
            period = self.statistics.period
        else:
            period = self.statistics.file_period or self.statistics.period
        wanted = now + self._real_steps(scope, event, step)
        steps_back = (known - wanted) % known.clamp(max=period)
        same_phase_in_last_period = known - steps_back
        return effect.drive[row, torch.where(wanted <= known, wanted, same_phase_in_last_period)]

    def law(self, scope: Scope) -> Law:
        x = self.embedding(scope)
        if self.settings.event_encoding:
            x = x + sinusoids(scope.times, x.shape[-1])
        base = self.base(self.encoder(x, scope)).flatten(0, 1)
        times = scope.times.flatten().float()
        effect = self._effect_in(scope)
        elapsed = self.elapsed.view(len(self.knots), -1)

        def logits(event: Tensor, step: Tensor, foreseen: bool = False) -> Tensor:
            tau = (step + 0.5) * self.step_length
            of_events = (
                base[event]
                + self.rho * (tau / (times[event] + 1))[..., None]
                + elapsed[piece_of(self.knots, tau)]
            )
            if effect is None:
                return of_events
            return of_events + self._drive(scope, effect, event, step, foreseen)

        foreseen_logits = functools.partial(logits, foreseen=True)
        return TimeStepLaw(scope.gaps, self.step_length, self.max_steps, logits, foreseen_logits)

    def _structure_loss(self, batch: EventBatch, scope: Whole) -> Tensor:
        """Each expert's cross-entropy on 'an event falls in this step', and its misalignment."""
        effect = self._effect_in(scope)
        assert effect is not None
        event_steps = (self._places(scope, effect, scope.times) - 2 * NUDGE).long()
        counts = torch.zeros_like(effect.drive[..., 0])
        counts = counts.scatter_add(1, event_steps.roll(-1, 1), batch.scored.float())
        has_event = counts.clamp(max=1)

        opening = event_steps.gather(1, batch.exposed.int().argmax(1, keepdim=True))
        steps = torch.arange(has_event.shape[1], device=self.device)
        is_scored = (steps > opening) & (steps <= event_steps[:, -1:])
        losses = []
        for summary in effect.summaries:
            misfit = binary_cross_entropy_with_logits(summary.logit, has_event, reduction="none")
            terms = misfit + self.settings.alignment * self.step_length * summary.misalignment
            losses.append(devices.sum_where(is_scored, terms))
        return torch.stack(losses).sum()

    def loss(self, batch: EventBatch) -> Tensor:
        if not (self.training and len(self.experts)):
            return super().loss(batch)
        scope = self.scope(batch)
        structure = self._structure_loss(batch, scope)
        if self.first_stage:
            return structure
        scorer = Scorer(self.censored_law(scope), batch, scope, self.statistics)
        return structure + scorer.loss(with_penalty=False)
