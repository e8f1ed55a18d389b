"""Training waits for the device only every few steps."""

import numpy as np
import pytest
import torch

import python_models as jobs
from python_models.training.trainer import GPU_STEPS_PER_WAIT
from tests.device import cases, counts
from tests.device.gpu import DEVICE, counting
from tppkernels.ops.runtime import deferred

STEPS = GPU_STEPS_PER_WAIT + 2


def trainer_with_steps(after_step):
    """An epoch of its rows has `STEPS` steps. `after_step` gets each one's number and totals."""
    trainer, train = counts.trainer_for(cases.plain())
    trainer.settings = trainer.settings.model_copy(update={"batch_size": 1})
    rows = train[np.arange(STEPS)]
    for _ in range(2):  # so that all shapes are captured
        trainer.epoch(rows, 0)
    first_step = trainer.steps
    compute = trainer.gradients.compute

    def watched(*arguments):
        totals = compute(*arguments)
        after_step(trainer.steps - first_step, totals)
        return totals

    trainer.gradients.compute = watched
    return trainer, rows


def test_the_loss_of_every_step_counts():
    trainer, rows = trainer_with_steps(lambda step, totals: totals.loss.fill_(2**step))
    with counting() as found:
        loss = trainer.epoch(rows, 0)
    assert loss * rows.count == pytest.approx(2**STEPS - 1)
    assert found.waits == 2, found


@pytest.mark.parametrize("diverging_step", [1, STEPS - 1])
def test_a_step_that_diverges_stops_training_and_no_later_work(diverging_step):
    def spoil(step, totals):
        if step == diverging_step:
            totals.loss.fill_(torch.nan)
        if step > diverging_step:
            deferred.alarm(DEVICE, "a weight is NaN").fill_(1)

    trainer, rows = trainer_with_steps(spoil)
    with pytest.raises(jobs.InputError, match="training diverged in epoch 1"):
        trainer.epoch(rows, 0)
    assert deferred.read(torch.ones(1, device=DEVICE)) == [1]


def test_an_error_that_follows_from_diverging_is_reported_as_that():
    def spoil(step, totals):
        if step == 1:
            raise ValueError("phi must be finite")
        totals.loss.fill_(torch.nan)

    trainer, rows = trainer_with_steps(spoil)
    with pytest.raises(jobs.InputError, match="training diverged"):
        trainer.epoch(rows, 0)
