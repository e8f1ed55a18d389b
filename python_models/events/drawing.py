"""Draws futures from a model's law, one event at a time."""

import functools
import math
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from python_models import devices
from python_models.data.sequences import AMOUNT, EventBatch
from python_models.data.statistics import EventStatistics
from python_models.events.censored_gaps import silence_so_far
from python_models.events.laws.base import Law
from python_models.events.laws.censored import CensoredLaw
from python_models.events.outputs import Step
from python_models.events.parts.amounts import Amounts
from python_models.events.scope import Branches, Scope, Whole
from python_models.events.stepping import Replayable, further_steps
from tppkernels.ops.runtime import checks


class HasLaw(Replayable, Protocol):
    """What draws need of an `IntensityModel`."""

    statistics: EventStatistics
    amounts: Amounts | None

    def scope(self, batch: EventBatch, record: bool = False) -> Whole: ...

    def law(self, scope: Scope) -> Law: ...

    def censored_law(self, scope: Scope) -> CensoredLaw: ...


def encode(model: HasLaw, batch: EventBatch) -> Whole:
    """Runs the network over the histories, and records what `Branches` needs to go on from them."""
    history = model.scope(batch, record=True)
    history.hide_last_events()  # each becomes the first step of every future
    model.law(history)
    if model.amounts is not None:
        model.amounts.spending(history)
    return history


def features_ahead(
    statistics: EventStatistics, last: Tensor | None, amounts: Tensor | None
) -> Tensor | None:
    """[..., F]: what is known of drawn events, whose sequences last had the features `last`."""
    constant = statistics.constant_features
    if last is None or (amounts is None and not constant):
        return None
    is_constant = tuple(column in constant for column in range(last.shape[-1]))
    is_kept = devices.constant(is_constant, torch.bool, last.device)
    features = torch.where(is_kept, last, math.nan)
    if amounts is not None:
        features[..., AMOUNT] = amounts
    return features


class StepsFromLaw(Iterator[Step]):
    """Up to `steps` events of `samples` futures of each history. Nothing is done until asked for."""

    def __init__(
        self,
        model: HasLaw,
        batch: EventBatch,
        samples: int,
        steps: int,
        generator: torch.Generator | None,
    ) -> None:
        self.model = model
        self.batch = batch
        self.samples = samples
        self.steps = steps
        self.generator = generator
        self._remaining: Iterator[Step] | None = None

    @functools.cached_property
    def history(self) -> Whole:
        """The encoded histories, which closed forms can share."""
        return encode(self.model, self.batch)

    def __next__(self) -> Step:
        if self._remaining is None:
            branches = Branches(self.history, self.samples, self.steps)
            self._remaining = _steps(self.model, self.batch, branches, self.generator)
        return next(self._remaining)


def _steps(
    model: HasLaw, batch: EventBatch, branches: Branches, generator: torch.Generator | None
) -> Iterator[Step]:
    draw = functools.partial(draw_step, model, branches, batch.goes_on, generator)
    if branches.steps > 0:
        yield draw(silence_so_far(batch, model.statistics, branches.samples))
    if batch.pauses is None:
        yield from further_steps(model, branches, draw, branches.steps - 1, generator)
    else:  # they are looked up on the host, which a CUDA graph would not repeat
        yield from (draw() for _ in range(branches.steps - 1))


def draw_step(
    model: HasLaw,
    branches: Branches,
    goes_on: bool,
    generator: torch.Generator | None,
    silence: Tensor | None = None,
) -> Step:
    """Draws one more event of every future, and moves `branches` on to it.

    After the first step, it does not check values on a GPU, so that it never waits there.
    """
    with checks.trusting_gpu(branches.count > 1):
        law = model.censored_law(branches)
        gaps, types = (law.going_on() if goes_on else law).sample(silence, generator)
        unit = devices.constant((model.statistics.mean_gap,), torch.float64, gaps.device)
        step = Step(gaps * unit, types)
        if (amounts := model.amounts) is not None:
            has_ended = types < 0
            log_shares = amounts.log_shares(
                amounts.spending(branches), types.clamp(min=0), torch.where(has_ended, 0, gaps)
            )
            step = step._replace(
                amounts=amounts.draw(log_shares, generator), mean_amounts=amounts.mean(log_shares)
            )
    branches.advance(gaps, types, features_ahead(model.statistics, branches.features, step.amounts))
    return step
