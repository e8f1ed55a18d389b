"""The one training loop. It knows a model by its loss, and data as `Examples`."""

import contextlib
import copy
import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from python_models import devices, progress
from python_models.errors import InputError
from python_models.model import Model
from python_models.training import memory, processes
from python_models.training.abilities import TrainsInStages
from python_models.training.examples import Examples
from python_models.training.gradients import Gradients, Totals
from python_models.training.optimizer import Optimizer
from python_models.training.record import StoredRecord, TrainingRecord
from tppkernels.ops.runtime import deferred

WARM_UP = 0.1  # the share of training in which the learning rate rises
SCORING_BATCH = 256  # rows
GPU_STEPS_PER_WAIT = 4


def schedule(done: float) -> float:
    """The learning rate's factor when the share `done` of training is over."""
    if done < WARM_UP:
        return 0.04 + 0.96 * done / WARM_UP
    return 0.5 + 0.5 * math.cos(math.pi * (done - WARM_UP) / (1 - WARM_UP))


@torch.no_grad()
def total_loss(model: Model, examples: Examples) -> float:
    total = torch.zeros((), dtype=torch.float64, device=model.device)
    batches = list(enumerate(examples.plan(SCORING_BATCH)))
    for index, rows in processes.share(batches):
        # A loss that draws noise meets the same noise every epoch.
        devices.seed(index, model.device)
        total += model.loss(examples[rows].batch().to(model.device))
    return deferred.read(processes.total(total)[None])[0]


def describe_losses(train_loss: float, valid_loss: float) -> str:
    return f"train loss {train_loss:8.4f}  valid loss {valid_loss:8.4f}"


def copy_of(model: Model) -> Model:
    """A deep copy scatters the weights of a recurrent network, which cuDNN wants in one block."""
    copied = copy.deepcopy(model)
    for module in copied.modules():
        if isinstance(module, nn.RNNBase):
            module.flatten_parameters()
    return copied


class _EpochLoss:
    """Sums the steps' losses, and stops training that has diverged.

    A GPU is waited for only every few steps, so that the host can prepare one while it works on
    another. The wait settles the layers' deferred checks too.
    """

    def __init__(self, epoch: int, device: torch.device) -> None:
        self.total = 0.0
        self._epoch = epoch
        self._device = device
        self._steps_per_wait = GPU_STEPS_PER_WAIT if devices.is_gpu(device) else 1
        self._unread: list[deferred.Reading] = []

    def add(self, totals: Totals) -> None:
        self._unread.append(deferred.Reading(totals.loss_and_norm))
        if len(self._unread) >= self._steps_per_wait:
            self._read()

    def _read(self) -> None:
        readings, self._unread = self._unread, []
        try:
            for loss, norm in deferred.finish(readings):
                self.total += loss
                _require_finite(self.total + norm, self._epoch)
        except Exception:
            deferred.discard(self._device)  # later steps have run on what went wrong
            raise

    def __enter__(self) -> "_EpochLoss":
        return self

    def __exit__(self, *_: object) -> None:
        self._read()  # after an error too, whose cause may be that an earlier step diverged


class Trainer:
    """AdamW with a running average of the weights. The average is validated, and the best is kept.

    An epoch's randomness comes from the seed and the epoch's number alone, so a checkpoint needs
    no generator state for a resumed run to equal an unbroken one.
    """

    def __init__(self, model: Model, seed: int) -> None:
        self.model = model
        self.seed = seed
        self.settings = model.settings
        self.average = copy_of(model).eval()
        self.best = copy.deepcopy(model.state_dict())
        self.record = TrainingRecord()
        self.steps = 0
        self.optimizer = Optimizer(model)
        self.gradients = Gradients(model, self.optimizer)

    @property
    def stored_record(self) -> StoredRecord:
        """The record and the count of steps, as they are stored."""
        stored = self.record.as_stored()
        stored["steps"] = self.steps
        return stored

    def _backward(self, examples: Examples, rows: np.ndarray, divisor: float) -> Totals:
        """Sets the gradients of one step. The first step also checks that it fits in memory."""
        with memory.counting_activations() if self.steps == 0 else contextlib.nullcontext():
            return self.gradients.compute(examples, rows, divisor)

    def _begin_epoch(self, epoch: int) -> bool:
        """Returns whether the epoch counts towards early stopping."""
        if not isinstance(self.model, TrainsInStages):
            return True
        self.gradients.clear_graphs()  # a graph would go on with the loss of its own stage
        return self.model.begin_epoch(epoch)

    def epoch(self, examples: Examples, epoch: int, show: bool = False) -> float:
        """One pass over `examples`. Returns the mean loss."""
        rng = np.random.default_rng([self.seed, epoch])
        devices.seed(int(rng.integers(2**62)) + processes.rank(), self.model.device)
        most_rows = max(len(examples) // self.settings.least_steps, 1)
        batches = examples.steps(min(self.settings.batch_size, most_rows), rng)
        scored = max(examples[np.concatenate(batches)].count, 1)
        weights = tuple(self.model.parameters())
        averages = tuple(self.average.parameters())
        self.model.train()
        with progress.progress_bar(show) as bar, _EpochLoss(epoch, self.model.device) as loss:
            label = f"epoch {epoch + 1}/{self.settings.epochs}"
            for index, rows in enumerate(bar.track(batches, description=label)):
                totals = self._backward(examples, rows, divisor=scored / len(batches))
                loss.add(totals)

                done = (epoch + (index + 0.5) / len(batches)) / self.settings.epochs
                self.optimizer.step(self.settings.learning_rate * schedule(done), totals.clipping)
                self.steps += 1
                with torch.no_grad():
                    share = 1 / max(self.settings.averaging * self.steps, 1)
                    torch._foreach_lerp_(averages, weights, share)
        return loss.total / scored

    def fit(
        self, train: Examples, valid: Examples, after_epoch: Callable[[], None], show: bool
    ) -> None:
        """Trains until the last epoch, or until validation stops it."""
        record = self.record
        show = show and processes.rank() == 0
        while not record.finished:
            epoch = record.epochs
            started = time.perf_counter()
            counts_for_stopping = self._begin_epoch(epoch)
            train_loss = self.epoch(train, epoch, show)
            valid_loss = _require_finite(total_loss(self.average, valid) / valid.count, epoch)
            record.add_epoch(train_loss, valid_loss, seconds=time.perf_counter() - started)

            is_best = not counts_for_stopping or record.is_improved_by(valid_loss)
            if is_best:
                self.best = copy.deepcopy(self.average.state_dict())
                record.best_epoch = record.epochs
            out_of_patience = record.epochs - record.best_epoch >= self.settings.patience
            record.finished = out_of_patience or record.epochs >= self.settings.epochs
            if record.finished:
                self.finish(valid)

            after_epoch()
            if show:
                line = f"epoch {record.epochs:3}  {describe_losses(train_loss, valid_loss)}"
                progress.errors.print(f"{line}  best" if is_best else line)
        self.gradients.clear_graphs()

    def finish(self, valid: Examples) -> None:
        """A subclass's last word on the `best` weights, before they are saved."""

    def repeat(self, trial: TrainingRecord, train: Examples, show: bool) -> None:
        """Trains without validation, for the epochs that a finished `trial` chose."""
        for epoch in range(trial.best_epoch):
            self._begin_epoch(epoch)
            self.epoch(train, epoch, show and processes.rank() == 0)
        self.gradients.clear_graphs()
        self.best = self.average.state_dict()

    def tensors(self) -> dict[str, Tensor]:
        """All that `restore` needs, beside the `stored_record`."""
        parts = {
            "model": self.model.state_dict(),
            "average": self.average.state_dict(),
            "best": self.best,
            **self.optimizer.state(),
        }
        return {
            f"{part}/{name}": tensor
            for part, tensors in parts.items()
            for name, tensor in tensors.items()
        }

    def restore(self, tensors: dict[str, Tensor], stored: StoredRecord) -> None:
        parts: dict[str, dict[str, Tensor]] = {}
        for key, tensor in tensors.items():
            part, name = key.split("/", 1)
            parts.setdefault(part, {})[name] = tensor
        self.best = parts.pop("best")
        self.record = TrainingRecord.from_stored(stored)
        self.steps = stored.get("steps", 0)  # `Run.save` stores none
        if self.record.finished:
            return
        self.model.load_state_dict(parts.pop("model"))
        self.average.load_state_dict(parts.pop("average"))
        self.optimizer.restore(parts)


def _require_finite(loss: float, epoch: int) -> float:
    if not math.isfinite(loss):
        raise InputError(
            f"training diverged in epoch {epoch + 1}; earlier epochs stay saved. Lower learning_rate."
        )
    return loss
