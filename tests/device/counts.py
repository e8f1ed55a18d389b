"""Measures what has a budget on a GPU. Waits and launches are those of a call after a first one."""

import contextlib
import copy
import os
from collections import Counter
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

import python_models as jobs
import tppkernels as tk
from python_models.data import batching
from python_models.forecasting.rollout import roll_out
from python_models.graphs import pool
from python_models.jobs import training
from python_models.training.examples import Examples
from python_models.training.trainer import Trainer, total_loss
from tests.device.cases import Case
from tests.device.compilations import counting_compilations
from tests.device.counters import Counts
from tests.device.gpu import DEVICE, counting
from tests.layers.cases import make_batch, make_layer

LAYER_WAITS = 0
LAYER_LAUNCHES = 20
FIRST_JOB_KERNELS = 10
TRAINING_STEP_WAITS = 2
ROLL_OUT_WAITS = 1
ROLL_OUT_LAUNCHES = 60  # without graphs
PYTHON_LAUNCHES = 11  # in a training step or a roll-out step: a graph's replay, and 10 more
ROWS = 4  # of a measured batch


def of_timeline() -> Counts:
    """Building one from tensors on the device."""
    _, *events = (part.to(DEVICE) for part in make_batch())
    with counting() as counts:
        tk.Timeline(*events)
    return counts


def of_layer(name: str, is_timeline_new: bool = True) -> Counts:
    """The forward and backward pass of one of `tests.layers.cases.LAYERS`.

    Its Timeline is new, or one that another layer has used. There is no loss, and the gradients are
    not added to earlier ones: neither is the layer's work.
    """
    layer = make_layer(name).to(DEVICE)
    for batch in (make_batch(), make_batch(seed=1, stretch=3)):
        x, *events = (part.to(DEVICE) for part in batch)
        timeline = tk.Timeline(*events)
        if not is_timeline_new:
            make_layer(name).to(DEVICE)(x, timeline)
        grad_out = torch.ones_like(x)
        layer.zero_grad()
        with counting() as counts:
            layer(x.requires_grad_(), timeline).backward(grad_out)
    return counts


def of_long_layer(length: int) -> Counts:
    """As `of_layer`, for a Hawkes layer on a new Timeline of that length."""
    layer = make_layer("hawkes").to(DEVICE)
    x, *_ = make_batch()
    x = torch.randn(1, length, x.shape[2], device=DEVICE, requires_grad=True)
    times = torch.arange(float(length))[None]
    grad_out = torch.ones_like(x)
    for _ in range(2):
        timeline = tk.Timeline(times, times.long() % 2, torch.tensor([length])).to(DEVICE)
        layer.zero_grad()
        x.grad = None
        with counting() as counts:
            layer(x, timeline).backward(grad_out)
    return counts


def of_first_job() -> Counter[str]:
    """The Triton kernels that a first fit and forecast of the default model compile, by name.

    Those of the first-use checks are among them. The sequences are as long as Taxi's.
    """
    log = jobs.simulate(sequences=12, events=38)
    with counting_compilations() as compilations:
        run = jobs.fit(log, device=str(DEVICE), settings={"epochs": 1, "least_steps": 2})
        run.forecast(events=3, device=str(DEVICE))
    return compilations


@torch.no_grad()
def of_cached_step() -> Counts:
    """One more event through a `Cache` that has room for it."""
    layer = make_layer("hawkes").to(DEVICE)
    x, times, types, _ = (part.to(DEVICE) for part in make_batch())
    cache = tk.Cache()
    for events in (slice(0, 3), slice(3, 4), slice(4, 5)):
        timeline = tk.Timeline(times[:, events], types[:, events])
        with counting() as counts:
            layer(x[:, events], timeline, cache=cache)
    return counts


_starts: dict[str, training.Start] = {}


def _start(case: Case) -> training.Start:
    options = case.options()
    settings = options["settings"] | {"least_steps": 1}
    recipe = training.Recipe.of(case.model, 0, settings, case.read)
    plan = training.plan(recipe, case.data, recipe.reader.read(case.data))
    torch.manual_seed(0)
    return training.start(plan.manifest, plan.data)


def trainer_for(case: Case) -> tuple[Trainer, Examples]:
    """As `fit` sets one up on the device, and its training data."""
    key = f"{case.options()}{case.data.to_csv()}"
    if key not in _starts:
        _starts[key] = _start(case)
    model, train, _ = _starts[key]
    torch.manual_seed(0)
    return Trainer(copy.deepcopy(model).to(DEVICE), seed=0), train


def without_graphs() -> contextlib.AbstractContextManager[object]:
    return mock.patch.dict(os.environ, {pool.SWITCH: "0"})


def _count_step(case: Case, earlier_steps: int) -> Counts:
    trainer, train = trainer_for(case)
    rows = train[np.arange(ROWS)]
    for _ in range(earlier_steps):
        trainer.epoch(rows, 0)
    with counting() as counts:
        trainer.epoch(rows, 0)
    assert trainer.stored_record["steps"] == earlier_steps + 1
    return counts


def of_training_step(case: Case, in_passes: bool = False) -> Counts:
    """One whole step without graphs, from the rows to the averaged weights.

    With `in_passes`, rows of each length go through the model apart, as very unlike ones would.
    """
    with without_graphs():
        if not in_passes:
            return _count_step(case, earlier_steps=1)
        with mock.patch.multiple(batching, PASS_COST=0, BUCKET_EVENTS=0):
            _, train = trainer_for(case)
            assert train.bucketed(np.arange(ROWS)) is None
            return _count_step(case, earlier_steps=1)


def python_launches_per_training_step(case: Case) -> int:
    """As a job takes a step, once its shape has been captured. A replay counts as one."""
    return _count_step(case, earlier_steps=2).launches


def of_validation(case: Case) -> Counts:
    """The loss of one batch."""
    trainer, train = trainer_for(case)
    rows = train[np.arange(ROWS)]
    total_loss(trainer.average, rows)
    with counting() as counts:
        total_loss(trainer.average, rows)
    return counts


class PerEvent(NamedTuple):
    waits: float
    launches: float


def of_roll_out(case: Case, fewer: int = 8, more: int = 24) -> PerEvent:
    """Without graphs."""
    with without_graphs():
        return _count_events(case, fewer, more)


def python_launches_per_roll_out_step(case: Case, fewer: int = 8, more: int = 24) -> float:
    """As a job takes a step. A replay counts as one."""
    return _count_events(case, fewer, more).launches


def _count_events(case: Case, fewer: int, more: int) -> PerEvent:
    """What each further event costs: the difference between two forecasts of one batch.

    That leaves out what a forecast does once, such as encoding the histories and capturing a step.
    """
    trainer, train = trainer_for(case)
    histories = replace(train[:2], goes_on=True)

    def forecast(events: int) -> Counts:
        with counting() as counts:
            [(_, futures)] = roll_out(trainer.average, histories, samples=4, limit=events)
        assert futures.lengths.max() == events
        return counts

    forecast(fewer)
    short, long = forecast(fewer), forecast(more)
    events = more - fewer
    return PerEvent((long.waits - short.waits) / events, (long.launches - short.launches) / events)
