"""Trains a network that corrects a simple law, and keeps as much of the correction as it earns."""

import copy

import numpy as np

from python_models import notes
from python_models.gate import CLEAR, Gain
from python_models.model import Model
from python_models.training.abilities import CorrectsALaw
from python_models.training.examples import Examples
from python_models.training.record import TrainingRecord
from python_models.training.trainer import Trainer, copy_of, total_loss

GROUPS = 32  # of the validation rows, between which a gain's standard error is measured
LARGE_GAIN = 0.03  # in loss for each thing scored. It counts as clear, however noisy it is
LEAST_LARGE_GAIN = 10.0  # in all. A few events gain more each than that by luck


def _corrected(model: Model) -> CorrectsALaw:
    assert isinstance(model, CorrectsALaw)
    return model


def earned_strength(model: Model, valid: Examples) -> float:
    """How much of the correction to keep, from 0 to 1."""
    simple = copy_of(model)
    _corrected(simple).scale_correction(0)
    rows = np.arange(len(valid))
    groups = [valid[rows[first::GROUPS]] for first in range(min(GROUPS, len(rows)))]
    gains = np.array([total_loss(simple, group) - total_loss(model, group) for group in groups])
    large_gain = max(LARGE_GAIN * valid.count, LEAST_LARGE_GAIN)
    return Gain.held_out(gains, largest_error=large_gain / CLEAR).share


class ShrinkingTrainer(Trainer):
    """For a model whose `correction` is auto or off."""

    def finish(self, valid: Examples) -> None:
        self.average.load_state_dict(self.best)
        is_auto = _corrected(self.model).correction == "auto"
        self._shrink(earned_strength(self.average, valid) if is_auto else 0.0)
        if is_auto and self.record.strength == 0:
            notes.remark(
                "times follow the simple starting law, as the network did not clearly improve on "
                "it in validation (the setting correction=on overrides this)"
            )

    def repeat(self, trial: TrainingRecord, train: Examples, show: bool) -> None:
        """With the strength that the `trial` chose, too."""
        super().repeat(trial, train, show)
        assert trial.strength is not None
        self._shrink(trial.strength)

    def _shrink(self, strength: float) -> None:
        _corrected(self.average).scale_correction(strength)
        self.best = copy.deepcopy(self.average.state_dict())
        self.record.strength = strength
