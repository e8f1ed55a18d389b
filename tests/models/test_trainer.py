"""The training loop, on a model of one number whose course is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import python_models as jobs
from python_models.data.sequences import Sequences
from python_models.model import Model
from python_models.settings import TrainingSettings
from python_models.training.trainer import Trainer
from tests.models.cases import build, random_sequences


class Level(Model):
    """It starts at 0, and is pulled towards the first time of each row."""

    def __init__(self, **settings):
        super().__init__(TrainingSettings(**{"least_steps": 4} | settings), None)
        self.level = nn.Parameter(torch.zeros(()))
        self.visits = []

    def loss(self, batch):
        self.visits.append((self.training, batch.owners.tolist()))
        return (batch.times[:, 0] - self.level).abs().sum().float()


def at(level, rows=8):
    return Sequences.from_lists([[level, level + 1]] * rows, [[0, 0]] * rows)


def fitted(valid, **settings):
    """The training data lie so far up that each step of Adam is as long as its learning rate."""
    trainer = Trainer(Level(**settings), seed=0)
    trainer.fit(at(1000), valid, after_epoch=lambda: None, show=False)
    return trainer


def course(steps, **settings):
    """A trainer after one step an epoch, and the level after each."""
    trainer = Trainer(Level(epochs=steps, least_steps=1, learning_rate=1, **settings), seed=0)
    levels = []
    for epoch in range(steps):
        trainer.epoch(at(1000), epoch)
        levels.append(trainer.model.level.item())
    return trainer, np.array(levels)


def test_the_learning_rate_warms_up_and_then_follows_a_cosine():
    rates = np.diff(course(20)[1], prepend=0)
    assert rates[:2] == pytest.approx([0.28, 0.76], abs=1e-4)
    assert rates[2:] == pytest.approx(np.cos((np.arange(18) + 0.5) / 36 * np.pi) ** 2, abs=1e-4)


def test_the_average_is_over_the_last_share_of_the_steps():
    """With a share of a half, each step counts in proportion to the steps before it."""
    trainer, levels = course(10, averaging=0.5)
    assert trainer.average.level.item() == pytest.approx(np.average(levels, weights=range(10)))


def test_validation_picks_the_epoch_and_patience_ends_the_training():
    trainer = fitted(at(1), epochs=20, patience=3, learning_rate=0.1, averaging=0)
    losses = [row["valid_loss"] for row in trainer.record.history]
    # Two epochs of warm-up come 0.416 far, and each of the next ones nearly 0.4.
    assert losses[:3] == pytest.approx([0.888, 0.584, 0.185], abs=0.002)
    assert (trainer.record.best_epoch, len(losses)) == (3, 6)
    assert trainer.best["level"].item() == pytest.approx(1 - losses[2])


def test_each_epoch_meets_all_rows_in_a_new_order_and_validation_has_no_dropout():
    trainer = fitted(at(1), epochs=2)
    modes, batches = zip(*trainer.model.visits, strict=True)
    first, second = np.reshape(batches, (2, 8)).tolist()
    assert sorted(first) == sorted(second) == list(range(8)) and first != second
    assert all(modes)
    assert [is_training for is_training, _ in trainer.average.visits] == [False, False]


def test_a_run_holds_the_weights_of_its_best_epoch(tmp_path):
    """Random types can only be learned by heart, so the last epoch is not the best."""
    rng = np.random.default_rng(0)
    times = rng.exponential(size=(20, 6)).cumsum(1)
    log = pd.DataFrame({"id": np.arange(20).repeat(6), "time": times.ravel()})
    log["type"] = rng.choice(list("abcd"), 120)
    settings = {"epochs": 8, "least_steps": 3, "learning_rate": 0.02}
    run = jobs.fit(log, tmp_path, model="rmtpp", settings=settings)
    losses = [row["valid_loss"] for row in run.history]
    assert losses[-1] > min(losses) + 0.1
    in_model_time = -min(losses) - np.log(run.model.statistics.mean_gap)
    for opened in (run, tmp_path):
        scores = jobs.evaluate(opened, data=log, part="valid")
        assert scores["log_likelihood"] == pytest.approx(in_model_time, abs=1e-3)


def test_the_seed_sets_the_starting_weights():
    log = jobs.simulate(sequences=20, events=4)
    unmoved = {"epochs": 1, "least_steps": 1, "learning_rate": 1e-9}
    first, again, other = (
        jobs.fit(log, model="rmtpp", seed=seed, settings=unmoved).model.embedding.types.weight
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and (first - other).abs().max() > 0.01


@torch.no_grad()
def test_a_correction_costs_something_in_training_alone():
    data = random_sequences([20, 9, 5, 2] * 8)
    watched = Sequences.from_lengths(data.times, data.types, data.lengths, ends=np.full(32, 40.0))
    model = build("hawkes-attention", watched, starting_law="on", dropout=0.0)

    def penalty():
        return (model.train().loss(watched.batch()) - model.eval().loss(watched.batch())).item()

    assert penalty() == pytest.approx(0, abs=1e-3)
    model.head.totals.bias.fill_(0.1)  # one spread of the prior, in each of five octaves
    assert penalty() == pytest.approx(5 * np.log(2) / 2, rel=1e-2)
