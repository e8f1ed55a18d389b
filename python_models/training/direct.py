"""Stands in for the `Trainer`, where a model needs no gradient descent."""

import math
import time
from collections.abc import Callable

from torch import Tensor

from python_models import progress
from python_models.errors import InputError
from python_models.model import Model
from python_models.training import processes
from python_models.training.examples import Examples
from python_models.training.record import StoredRecord, TrainingRecord
from python_models.training.trainer import describe_losses, total_loss


class DirectFit:
    """Fits in rounds, which count as epochs. Validation is reported, and decides nothing.

    By itself it only scores: it suits a model that `measure` and `prepare` have fitted already.
    """

    def __init__(self, model: Model) -> None:
        self.model = model.eval()
        self.record = TrainingRecord()

    @property
    def stored_record(self) -> StoredRecord:
        return self.record.as_stored()

    @property
    def best(self) -> dict[str, Tensor]:
        return self.model.state_dict()

    def round(self, number: int, train: Examples) -> float:
        """Returns the mean training loss, and records whether this round was the last."""
        self.record.finished = True
        return total_loss(self.model, train) / train.count

    def fit(
        self, train: Examples, valid: Examples, after_epoch: Callable[[], None], show: bool
    ) -> None:
        """As `Trainer.fit`."""
        record = self.record
        while not record.finished:
            started = time.perf_counter()
            train_loss = self.round(record.epochs, train)
            valid_loss = self._validation_loss(valid)
            if not math.isfinite(train_loss + valid_loss):
                raise InputError("the model's likelihood is not finite on this data")
            record.add_epoch(train_loss, valid_loss, seconds=time.perf_counter() - started)
            record.best_epoch = record.epochs
            after_epoch()
            if show and processes.rank() == 0:
                losses = describe_losses(train_loss, valid_loss)
                progress.errors.print(f"round {record.epochs:3}  {losses}")

    def _validation_loss(self, valid: Examples) -> float:
        return total_loss(self.model, valid) / valid.count

    def repeat(self, trial: TrainingRecord, train: Examples, show: bool) -> None:
        """As `Trainer.repeat`. The result depends on no trial."""
        for number in range(self.model.settings.epochs):
            if not self.record.finished:
                self.round(number, train)

    def tensors(self) -> dict[str, Tensor]:
        return {f"best/{name}": x for name, x in self.best.items()}

    def restore(self, tensors: dict[str, Tensor], stored: StoredRecord) -> None:
        """It takes a `Trainer`'s checkpoint too."""
        best = {
            key.removeprefix("best/"): x for key, x in tensors.items() if key.startswith("best/")
        }
        self.model.load_state_dict(best)
        self.record = TrainingRecord.from_stored(stored)
