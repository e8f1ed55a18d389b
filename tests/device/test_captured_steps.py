"""The jobs replay their steps as CUDA graphs, with the results of eager steps."""

import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
import tppkernels as tk
from python_models import devices
from python_models.data import batching
from python_models.forecasting import rollout
from python_models.graphs.captured import CapturedStep
from python_models.graphs.pool import GraphPool
from python_models.registry import MODELS
from python_models.training import gradients, processes
from tests.device import cases, counts
from tests.device.gpu import DEVICE, IS_REAL
from tests.helpers import assert_near
from tests.models.cases import skip_without_network
from tppkernels.ops.lag_table import refined
from tppkernels.ops.runtime import deferred

CUDA = torch.get_device_module(DEVICE)
GPU = str(DEVICE)
FALLBACK = "without CUDA graphs"

pytestmark = pytest.mark.usefixtures("exact_cudnn")


@pytest.fixture(autouse=True)
def failing_at_a_fallback():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{FALLBACK}")
        yield


def spy_on(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.fixture
def captures():
    with spy_on(GraphPool, "capture") as spy:
        yield spy


@pytest.fixture
def replays():
    with spy_on(CapturedStep, "replay") as spy:
        yield spy


def uneven(**settings):
    """Training rows in three buckets. Some have gaps a hundred times as long as others."""
    rng = np.random.default_rng(0)
    lengths = np.tile([5, 7, 11, 17, 19, 30], 3)
    times = [rng.exponential(100 if n % 5 else 1, size).cumsum() for n, size in enumerate(lengths)]
    log = pd.DataFrame(
        {
            "id": np.repeat(range(len(lengths)), lengths),
            "time": np.concatenate(times),
            "type": rng.integers(3, size=lengths.sum()),
        }
    )
    return cases.Case("hawkes-attention", log, {"batch_size": 2} | settings, {})


def trained(case, change=None, epochs=2):
    """The loss of each epoch, and the weights. `change` is given the trainer before it starts."""
    trainer, train = counts.trainer_for(case._replace(settings=case.settings | {"epochs": epochs}))
    if change is not None:
        change(trainer)
    trainer.fit(train, train[np.arange(2)], after_epoch=lambda: None, show=False)
    losses = torch.tensor([epoch["train_loss"] for epoch in trainer.stored_record["history"]])
    # The keys' bias has no effect. Its gradient is rounding noise, of which Adam makes whole steps.
    weights = [x for name, x in trainer.model.state_dict().items() if "qkv.bias" not in name]
    return losses, torch.cat([x.flatten().float() for x in weights])


def assert_trains_as_without_graphs(case, change=None, epochs=2):
    losses, weights = trained(case, change, epochs)
    with counts.without_graphs():
        eager_losses, eager_weights = trained(case, change, epochs)
    assert_near(losses, eager_losses, 1e-3 if IS_REAL else 1e-6)
    assert_near(weights, eager_weights, 5e-2 if IS_REAL else 1e-5)


def with_loss(term):
    """A change that multiplies the loss by `term(model)`."""

    def change(trainer):
        model = trainer.model
        loss = model.loss
        model.loss = lambda batch: loss(batch) * term(model)

    return change


def small(model="rmtpp"):
    """Four steps an epoch, of one shape."""
    return cases.plain(model, batch_size=2)


def drawn(case, events=9, samples=3):
    trainer, train = counts.trainer_for(case)
    histories = replace(train[np.arange(4)], goes_on=True)
    [(_, futures)] = rollout.roll_out(trainer.average, histories, samples, events)
    return futures


def assert_draws_as_without_graphs(case):
    futures = drawn(case)
    with counts.without_graphs():
        expected = drawn(case)
    torch.testing.assert_close(futures, expected)


# Budgets


@pytest.mark.skipif(IS_REAL, reason="only the simulator counts launches")
@pytest.mark.parametrize("case", [cases.plain, cases.dated], ids=["plain", "dated"])
def test_the_default_model_is_within_its_budget_of_launches_from_python(case):
    case = cases.default_sizes(case())
    assert 1 < counts.python_launches_per_training_step(case) <= counts.PYTHON_LAUNCHES
    assert 1 < counts.python_launches_per_roll_out_step(case, 8, 16) <= counts.PYTHON_LAUNCHES


WAITING_IN_TRAINING = {"cdiff", "metp", "hypro", "detpp"}
REPLAYED_ROLL_OUTS = ["kairos", "hawkes", "rmtpp", "sahp", "thp", "iftpp", "time-lstm"]


@pytest.mark.parametrize("model", [name for name in MODELS if name not in WAITING_IN_TRAINING])
def test_other_models_replay_their_training_steps(model, replays):
    skip_without_network(model)
    assert counts.python_launches_per_training_step(cases.plain(model)) <= counts.PYTHON_LAUNCHES
    assert replays.call_count == 1


@pytest.mark.parametrize("model", REPLAYED_ROLL_OUTS)
def test_other_models_draw_the_same_futures_from_replays(model, replays):
    assert_draws_as_without_graphs(cases.plain(model))
    assert replays.call_count == 7


# Training


@pytest.mark.parametrize(
    "case",
    [
        lambda: uneven(attention_dropout=0.2),
        lambda: uneven(encoder="bias", window=3),
        lambda: cases.dated()._replace(settings=cases.dated().settings | {"batch_size": 8}),
        lambda: cases.plain("gsm-transformer", batch_size=16),
    ],
    ids=["uneven", "in a window", "dated", "series"],
)
def test_training_has_the_results_of_eager_steps(case, replays):
    assert_trains_as_without_graphs(case())
    assert replays.call_count >= 2


def test_padding_to_a_bucket_changes_no_loss_and_no_gradient(replays):
    trainer, train = counts.trainer_for(uneven(dropout=0))
    rows = np.flatnonzero(train.lengths < 14)
    assert (train.lengths[rows].max(), train.bucketed(rows).times.shape[1]) == (13, 16)
    for _ in range(3):
        totals = trainer.gradients.compute(train, rows, divisor=7)
    assert replays.call_count == 1
    model = trainer.model
    found = torch.cat([p.grad.flatten() for p in model.parameters()])

    model.zero_grad()
    loss = model.loss(train[rows].batch().to(DEVICE))
    (loss / 7).backward()
    assert_near(totals.loss, loss, 1e-5)
    assert_near(found, torch.cat([p.grad.flatten() for p in model.parameters()]), 1e-4)


def test_a_graph_serves_longer_lags_than_it_was_captured_on(replays):
    trainer, train = counts.trainer_for(uneven(dropout=0))
    rows = np.flatnonzero(train.lengths <= 8)
    spans = (train.times[train.stops - 1] - train.times[train.starts])[rows]
    assert spans.max() > 30 * spans.min()
    brief, long = rows[[spans.argmin()]], rows[[spans.argmax()]]
    with torch.no_grad():
        for weights in trainer.model.parameters():
            weights.add_(0.1 * torch.randn(weights.shape).to(DEVICE))
    for chosen in (brief, brief, long):
        totals = trainer.gradients.compute(train, chosen, divisor=1)
    assert replays.call_count == 1
    assert_near(totals.loss, trainer.model.loss(train[long].batch().to(DEVICE)), 1e-5)


def test_a_table_that_has_become_too_coarse_is_refined_and_captured_anew(captures):
    trainer, train = counts.trainer_for(cases.plain(dropout=0, learning_rate=1e-9))
    rows = train[np.arange(4)]
    for _ in range(3):
        trainer.epoch(rows, 0)
    [phi] = [module for module in trainer.model.modules() if isinstance(module, tk.LagKernel)]
    with torch.no_grad():
        phi.weights[-1].add_(1)
        phi.weights[0].mul_(20)
    with pytest.warns(tk.TableWarning):
        trainer.epoch(rows, 0)
    with warnings.catch_warnings(action="error", category=tk.TableWarning):
        for _ in range(3):
            trainer.epoch(rows, 0)
    assert captures.call_count == 2


@pytest.mark.filterwarnings("ignore::tppkernels.TableWarning")
def test_it_is_refined_at_lags_that_only_the_graph_reaches(captures):
    trainer, train = counts.trainer_for(uneven(dropout=0))
    spans = train.times[train.stops - 1] - train.times[train.starts]
    long_lag = spans.max() / trainer.model.statistics.mean_gap / 2
    [phi] = [module for module in trainer.model.modules() if isinstance(module, tk.LagKernel)]
    with torch.no_grad():
        phi.weights[0][:, :, 0] = 16
        phi.biases[0][:, :, 0] = -16 * np.log1p(long_lag)
        phi.weights[-1].add_(0.3)
    for _ in range(10):
        totals = trainer.gradients.compute(train, np.argsort(spans)[:2], divisor=1)
        deferred.read(totals.loss_and_norm)
    assert captures.call_count == 2


@pytest.mark.filterwarnings("ignore::tppkernels.TableWarning")
def test_a_kernel_that_no_table_can_hold_is_not_refined_at_every_step():
    trainer, train = counts.trainer_for(cases.plain(dropout=0))
    [phi] = [module for module in trainer.model.modules() if isinstance(module, tk.LagKernel)]
    with torch.no_grad():  # a kink at a lag of 3
        phi.weights[0][:, :, 0] = 1000
        phi.biases[0][:, :, 0] = -1000 * np.log1p(3)
    with spy_on(refined, "fit") as refining:
        for _ in range(6):
            totals = trainer.gradients.compute(train, np.arange(4), divisor=1)
            deferred.read(totals.loss_and_norm)
    assert refining.call_count == 1


def test_a_replayed_batch_is_still_checked():
    trainer, train = counts.trainer_for(small())
    train = replace(train, types=train.types.copy())
    for _ in range(2):
        trainer.gradients.compute(train, np.arange(2), divisor=1)
    train.types[train.starts[2]] = 98
    with pytest.raises(ValueError, match=r"types\[0, 0\] is 98"):
        trainer.gradients.compute(train, np.arange(2, 4), divisor=1)


def test_a_new_stage_of_training_is_captured_anew(replays):
    def with_stages(trainer):
        class Staged(type(trainer.model)):
            def begin_epoch(self, epoch):
                self.factor = 1 + epoch
                return True

        trainer.model.__class__ = Staged
        with_loss(lambda model: model.factor)(trainer)

    assert_trains_as_without_graphs(small(), with_stages)
    assert replays.called


def test_the_check_of_a_first_replay_does_not_count_as_a_step(replays):
    def counting_steps(trainer):
        trainer.model.register_buffer("calls", torch.zeros((), device=DEVICE))
        trainer.average.register_buffer("calls", torch.zeros((), device=DEVICE))
        with_loss(lambda model: model.calls.add_(1).clone())(trainer)

    assert_trains_as_without_graphs(small(), counting_steps)
    assert replays.called


def test_a_model_may_keep_its_last_loss(replays):
    def keeping(trainer):
        loss = trainer.model.loss
        kept = {}

        def keep(batch):
            kept["loss"] = loss(batch)
            return kept["loss"]

        trainer.model.loss = keep

    assert_trains_as_without_graphs(small(), keeping)
    assert replays.called


def test_graphs_are_bounded_in_number(captures, monkeypatch):
    monkeypatch.setattr(gradients, "MOST_GRAPHS", 1)
    assert_trains_as_without_graphs(uneven(encoder="plain"))
    assert captures.call_count == 1


def test_a_roll_out_between_steps_leaves_the_graphs_of_training_whole():
    trainer, train = counts.trainer_for(small())
    trainer.epoch(train, 0)
    drawn(small())
    loss = trainer.epoch(train, 1)
    with counts.without_graphs():
        eager, _ = counts.trainer_for(small())
    eager.epoch(train, 0)
    assert loss == pytest.approx(eager.epoch(train, 1), rel=1e-4)


def test_a_process_among_several_replays_its_own_share(replays, monkeypatch):
    monkeypatch.setattr(processes, "count", lambda: 2)
    monkeypatch.setattr(processes, "total", lambda values: values.mul_(2))
    assert_trains_as_without_graphs(small())
    assert replays.called


def test_buckets_are_few_and_waste_little():
    lengths = np.arange(1, 257)
    buckets = np.array([batching.bucket(int(length)) for length in lengths])
    assert len(set(buckets)) == 16
    assert (buckets >= lengths).all()
    assert (buckets < np.maximum(1.25 * lengths, lengths + 8)).all()


# Falling back


def waits(model):
    return 1 + 0 * model.get_buffer("_anchor").sum().item()


def spoils_a_capture(model):
    CUDA.synchronize(DEVICE)  # which torch does not count as a wait
    return torch.rand((), device=DEVICE)


def copies_from_the_host(model):
    return devices.send(torch.ones(()), DEVICE)


def replaces_a_buffer(model):
    model._anchor = model._anchor.clone()
    return 1


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (waits, "the model waits for the GPU"),
        pytest.param(
            spoils_a_capture,
            "a capture failed",
            marks=pytest.mark.skipif(IS_REAL, reason="it might spoil the later tests too"),
        ),
        (copies_from_the_host, "a copy from the host"),
        (replaces_a_buffer, "replaces a buffer"),
    ],
)
def test_a_step_that_cannot_be_captured_goes_on_eagerly_and_says_so_once(term, reason):
    with pytest.warns(jobs.Notice, match=f"training steps run {FALLBACK}.*{reason}") as notices:
        assert_trains_as_without_graphs(small(), with_loss(term))
    assert sum(FALLBACK in str(notice.message) for notice in notices) == 1
    assert CUDA.get_sync_debug_mode() in (0, "default")


def test_graphs_that_would_fill_the_memory_are_given_up(monkeypatch):
    reserved = iter(range(0, 2**40, 2**30))
    monkeypatch.setattr(CUDA, "memory_reserved", lambda device: next(reserved))
    monkeypatch.setattr(CUDA, "mem_get_info", lambda device: (2**30, 2**32))
    with pytest.warns(jobs.Notice, match="too little memory"):
        assert_trains_as_without_graphs(small())


def test_an_eager_step_gets_the_memory_of_the_graphs(monkeypatch):
    trainer, train = counts.trainer_for(small())
    for _ in range(2):
        trainer.gradients.compute(train, np.arange(2), divisor=1)
    loss = trainer.model.loss
    expected = loss(train[np.arange(3)].batch().to(DEVICE)).detach()
    failures = [torch.OutOfMemoryError()]

    def fail_once(batch):
        if failures:
            raise failures.pop()
        return loss(batch)

    monkeypatch.setattr(trainer.model, "loss", fail_once)
    with pytest.warns(jobs.Notice, match="too little memory"):
        totals = trainer.gradients.compute(train, np.arange(3), divisor=1)
    assert_near(totals.loss, expected, 1e-5)


@pytest.fixture
def faulty_replays(monkeypatch):
    """They do nothing at all."""
    monkeypatch.setattr(CUDA.CUDAGraph, "replay", lambda graph: None)


def test_a_faulty_replay_of_training_is_found(faulty_replays):
    with pytest.warns(tk.BackendWarning, match="training steps .* a first replay differed"):
        assert_trains_as_without_graphs(small("thp"))


def test_so_is_one_that_loses_only_a_small_gradient(monkeypatch):
    trainer, train = counts.trainer_for(cases.plain(dropout=0))
    rows = np.arange(4)
    trainer.gradients.compute(train, rows, divisor=30)
    largest = max(x.grad.abs().max() for x in trainer.optimizer.weights if x.grad is not None)
    [phi] = [module for module in trainer.model.modules() if isinstance(module, tk.LagKernel)]
    weight = phi.weights[0]
    assert 0 < weight.grad.abs().max() < 1e-3 * largest
    replay = CUDA.CUDAGraph.replay

    def replay_and_lose_it(graph):
        replay(graph)
        weight.grad.zero_()

    monkeypatch.setattr(CUDA.CUDAGraph, "replay", replay_and_lose_it)
    with pytest.warns(tk.BackendWarning, match="a first replay differed"):
        trainer.gradients.compute(train, rows, divisor=30)


def test_a_faulty_replay_of_a_roll_out_is_found(faulty_replays):
    with pytest.warns(tk.BackendWarning, match="roll-outs .* a first replay differed"):
        assert_draws_as_without_graphs(cases.plain())


def test_a_loss_whose_python_draws_numbers_is_not_replayed(replays):
    rng = np.random.default_rng(0)
    with pytest.warns(tk.BackendWarning, match="a first replay differed"):
        trained(small(), with_loss(lambda model: rng.uniform(1, 2)))
    assert not replays.called


def test_a_model_can_refuse_graphs(captures, monkeypatch):
    monkeypatch.setattr("python_models.model.Model.capturable", False)
    trained(small())
    drawn(small())
    assert not captures.called


# Roll-outs


@pytest.mark.parametrize("case", [cases.plain, cases.dated], ids=["plain", "dated"])
def test_a_forecast_has_the_futures_of_eager_steps(case, replays):
    case = case()
    run = jobs.fit(case.data, device=GPU, **case.options())
    asked = {"events": 9, "samples": 3, "raw": True, "device": GPU}
    replays.reset_mock()
    table = run.forecast(**asked)
    assert replays.call_count >= 7
    with counts.without_graphs():
        pd.testing.assert_frame_equal(table, run.forecast(**asked))


@pytest.mark.parametrize(
    ("model", "reason"), [("tisasrec", "without the decoding kernel"), ("nhp", "waits")]
)
def test_a_roll_out_that_cannot_be_captured_goes_on_eagerly_and_says_so_once(model, reason):
    trainer, train = counts.trainer_for(cases.plain(model))

    def futures():
        [(_, found)] = rollout.roll_out(trainer.average, train[np.arange(2)], 2, 7)
        return found

    with pytest.warns(jobs.Notice, match=f"roll-outs run {FALLBACK}.*{reason}"):
        first = futures()
    torch.testing.assert_close(first, futures())


def test_futures_that_do_not_fit_in_memory_are_drawn_in_parts(monkeypatch):
    trainer, train = counts.trainer_for(small())
    model = trainer.average
    generate = model.generate
    asked = []

    def generate_if_few(batch, samples, *arguments):
        asked.append(len(batch) * samples)
        if asked[-1] > 6:
            raise torch.OutOfMemoryError
        return generate(batch, samples, *arguments)

    monkeypatch.setattr(model, "generate", generate_if_few)
    [(_, futures)] = rollout.roll_out(model, train[np.arange(8)], 3, 2)
    assert asked == [24, 12, 6, 6, 6, 6]
    assert futures.lengths.tolist() == [[2] * 3] * 8
    with pytest.raises(torch.OutOfMemoryError):
        list(rollout.roll_out(model, train[np.arange(2)], 7, 2))


def test_a_gpu_draws_more_futures_at_once_than_a_cpu():
    trainer, train = counts.trainer_for(small())
    histories = train[np.zeros(4096, int)]

    def rows_at_once(limit):
        return len(rollout._plan(trainer.average, histories, 128, limit)[0])

    assert rows_at_once(limit=20) == 2048
    assert rows_at_once(limit=65) == 512  # whose futures each become a history
    trainer.average.cpu()
    assert rows_at_once(limit=20) == rows_at_once(limit=65) == 64
