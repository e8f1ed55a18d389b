"""The one training loop. It knows a model by its loss, and data as `Examples`."""

import contextlib
import copy
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NotRequired, Protocol, Self, TypedDict

import numpy as np
import torch
from torch import Tensor, nn

from python_models import progress
from python_models.errors import InputError
from python_models.model import Model
from python_models.training import memory, processes
from python_models.training.optimizer import Optimizer
from tppkernels.ops.runtime import deferred

WARM_UP = 0.1
GROUPS = 32  # of the validation rows, between which a gain's standard error is measured
CLEAR_GAIN = 2.5  # standard errors
LARGE_GAIN = 0.03  # in loss for each thing scored


class Notes(TypedDict):
    """What is stored of training, beside its tensors."""

    history: list[dict[str, float]]  # epoch, train_loss, valid_loss and seconds
    best_epoch: int
    finished: bool
    steps: NotRequired[int]
    strength: NotRequired[float]  # of the correction to a simple law, if that was shrunk


class Examples(Protocol):
    """Rows of data: event sequences, or the windows of a series."""

    @property
    def count(self) -> int:
        """How many things the rows score."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: np.ndarray) -> Self: ...

    def plan(self, batch_size: int) -> list[np.ndarray]:
        """The rows of each batch, for scoring."""

    def steps(self, batch_size: int, rng: np.random.Generator) -> list[np.ndarray]:
        """The rows of each step of a training epoch."""

    def passes(self) -> Sequence[Self]:
        """These rows, in the parts that go through the model together."""

    def batch(self) -> Any: ...


def schedule(done: float) -> float:
    """The learning rate's factor when the share `done` of training is over."""
    if done < WARM_UP:
        return 0.04 + 0.96 * done / WARM_UP
    return 0.5 + 0.5 * math.cos(math.pi * (done - WARM_UP) / (1 - WARM_UP))


def backward(model: Model, examples: Examples, rows: np.ndarray, divisor: float) -> Tensor:
    """Adds the gradient of loss / `divisor`, with the rows shared out among the processes.

    The divisor is the same at every step. A batch's own count would give the events and the silence
    of short sequences more weight than those of long ones. Returns the summed loss.
    """
    own_rows = processes.share(rows)
    loss = torch.zeros((), device=model.device)
    for part in examples[own_rows].passes() if len(own_rows) else ():
        part_loss = model.loss(part.batch().to(model.device))
        (part_loss / divisor).backward()
        loss += part_loss.detach()
    if processes.count() > 1:
        learned = [p for p in model.parameters() if p.requires_grad]
        parts = [(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in learned]
        flat = processes.total(torch.cat([*parts, loss[None]]))
        for p, grad in zip(learned, flat[:-1].split([p.numel() for p in learned]), strict=True):
            p.grad = grad.view_as(p)
        loss = flat[-1]
    return loss


@torch.no_grad()
def total_loss(model: Model, examples: Examples) -> float:
    total = torch.zeros((), dtype=torch.float64, device=model.device)
    for index, rows in processes.share(list(enumerate(examples.plan(256)))):
        torch.manual_seed(index)  # a loss that draws noise meets the same noise every epoch
        total += model.loss(examples[rows].batch().to(model.device))
    return deferred.read(processes.total(total)[None])[0]


def earned_strength(gains: np.ndarray, count: int) -> float:
    """How much of a correction to keep, from its gains in groups that score `count` things in all.

    It is 0, unless the gain is large or clearly more than chance. From there it rises towards 1, as
    in the James-Stein estimator.
    """
    error = gains.std(ddof=1) * math.sqrt(len(gains)) if len(gains) > 1 else math.inf
    needed = min(CLEAR_GAIN * error, LARGE_GAIN * count)
    gain = gains.sum()
    return float(1 - (needed / gain) ** 2) if gain > needed else 0.0


def _copy_of(model: Model) -> Model:
    """A deep copy scatters the weights of a recurrent network, which cuDNN wants in one block."""
    copied = copy.deepcopy(model)
    for module in copied.modules():
        if isinstance(module, nn.RNNBase):
            module.flatten_parameters()
    return copied


class Trainer:
    """AdamW with a running average of the weights. The average is validated, and the best is kept.

    An epoch's randomness comes from the seed and the epoch's number alone, so a checkpoint needs
    no generator state for a resumed run to equal an unbroken one.
    """

    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.seed, self.settings = model, seed, model.settings
        self.average = _copy_of(model).eval()
        self.best = copy.deepcopy(model.state_dict())
        self.notes = Notes(history=[], best_epoch=0, steps=0, finished=False)
        self.optimizer = Optimizer(model)

    def epoch(self, examples: Examples, epoch: int, show: bool = False) -> float:
        """One pass over `examples`. Returns the mean loss."""
        rng = np.random.default_rng([self.seed, epoch])
        torch.manual_seed(int(rng.integers(2**62)) + processes.rank())
        most_rows = max(len(examples) // self.settings.least_steps, 1)
        plan = examples.steps(min(self.settings.batch_size, most_rows), rng)
        scored = max(examples[np.concatenate(plan)].count, 1)
        weights, averages = tuple(self.model.parameters()), tuple(self.average.parameters())
        self.model.train()
        loss = 0.0
        with progress.progress_bar(show) as bar:
            label = f"epoch {epoch + 1}/{self.settings.epochs}"
            for index, rows in enumerate(bar.track(plan, description=label)):
                self.optimizer.clear_gradients()
                is_first = self.notes["steps"] == 0
                with memory.counting_activations() if is_first else contextlib.nullcontext():
                    summed = backward(self.model, examples, rows, divisor=scored / len(plan))
                norm = self.optimizer.gradient_norm()
                # The step's one wait for a GPU. It settles the layers' deferred checks too.
                step_loss, step_norm = deferred.read(torch.stack([summed, norm]))
                loss += step_loss
                _require_finite(loss + step_norm, epoch)
                done = (epoch + (index + 0.5) / len(plan)) / self.settings.epochs
                self.optimizer.step(self.settings.learning_rate * schedule(done), norm)
                self.notes["steps"] += 1
                with torch.no_grad():
                    share = 1 / max(self.settings.averaging * self.notes["steps"], 1)
                    torch._foreach_lerp_(averages, weights, share)
        return loss / scored

    def fit(self, train: Examples, valid: Examples, save: Callable[[], None], show: bool) -> None:
        """Until validation stops it. `save` is called after every epoch."""
        history, show = self.notes["history"], show and processes.rank() == 0
        while not self.notes["finished"]:
            epoch, started = len(history), time.perf_counter()
            counts = self.model.begin_epoch(epoch)
            train_loss = self.epoch(train, epoch, show)
            valid_loss = _require_finite(total_loss(self.average, valid) / valid.count, epoch)
            losses = {"train_loss": train_loss, "valid_loss": valid_loss}
            history.append({"epoch": epoch + 1, **losses, "seconds": time.perf_counter() - started})
            best = self.notes["best_epoch"]
            if not best or not counts or valid_loss < history[best - 1]["valid_loss"]:
                self.best = copy.deepcopy(self.average.state_dict())
                best = self.notes["best_epoch"] = epoch + 1
            stale = len(history) - best >= self.settings.patience
            self.notes["finished"] = stale or len(history) >= self.settings.epochs
            if self.notes["finished"] and self.model.correction != "on":
                self._shrink_correction(valid)
            save()
            if show:
                progress.errors.print(
                    f"epoch {epoch + 1:3}  train loss {train_loss:8.4f}  valid loss {valid_loss:8.4f}"
                    + "  best" * (best == epoch + 1)
                )

    def _validated_strength(self, valid: Examples) -> float:
        simple = _copy_of(self.average)
        simple.scale_correction(0)
        rows = np.arange(len(valid))
        groups = [valid[rows[first::GROUPS]] for first in range(min(GROUPS, len(rows)))]
        gains = np.array([total_loss(simple, x) - total_loss(self.average, x) for x in groups])
        return earned_strength(gains, valid.count)

    def _shrink_correction(self, valid: Examples) -> None:
        self.average.load_state_dict(self.best)
        strength = self._validated_strength(valid) if self.model.correction == "auto" else 0.0
        self.average.scale_correction(strength)
        self.best = copy.deepcopy(self.average.state_dict())
        self.notes["strength"] = strength

    def repeat(self, trial: Notes, train: Examples, show: bool) -> None:
        """Trains without validation, as the notes of a finished `trial` found best."""
        for epoch in range(trial["best_epoch"]):
            self.model.begin_epoch(epoch)
            self.epoch(train, epoch, show and processes.rank() == 0)
        if "strength" in trial:
            self.average.scale_correction(trial["strength"])
        self.best = self.average.state_dict()

    def tensors(self) -> dict[str, Tensor]:
        """All that `restore` needs, beside the notes."""
        parts = {"model": self.model.state_dict(), "average": self.average.state_dict()}
        parts |= {"best": self.best, **self.optimizer.state()}
        return {f"{part}/{name}": x for part, named in parts.items() for name, x in named.items()}

    def restore(self, tensors: dict[str, Tensor], notes: Notes) -> None:
        parts: dict[str, dict[str, Tensor]] = {}
        for key, tensor in tensors.items():
            part, name = key.split("/", 1)
            parts.setdefault(part, {})[name] = tensor
        self.best, self.notes = parts.pop("best"), notes
        if notes["finished"]:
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
