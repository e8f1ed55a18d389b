"""The gradients of a training step: from a CUDA graph where that can be, and else eagerly."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from python_models import devices
from python_models.graphs.captured import CapturedStep, NoRoomError, NotCapturedError
from python_models.graphs.inputs import StaticInputs
from python_models.graphs.pool import GraphPool, can_capture
from python_models.model import Model
from python_models.training import processes
from python_models.training.examples import Batch, Examples
from python_models.training.optimizer import Optimizer
from tppkernels.ops.runtime import deferred

MOST_GRAPHS = 64  # batches of any further shape go eagerly

Shapes = tuple[torch.Size, ...]  # of a batch's tensors


class Totals(NamedTuple):
    """What a step leaves beside its gradients."""

    loss_and_norm: Tensor  # [2]: the summed loss, and the gradients' norm
    clipping: Tensor  # as `Optimizer.step` takes it

    @classmethod
    def of(cls, loss: Tensor, optimizer: Optimizer) -> "Totals":
        norm = optimizer.gradient_norm()
        return cls(torch.stack([loss, norm]), optimizer.clipping(norm))

    @property
    def loss(self) -> Tensor:
        return self.loss_and_norm[0]


def _add_gradients(model: Model, batches: Iterable[Batch], divisor: float) -> Tensor:
    loss = torch.zeros((), device=model.device)
    for batch in batches:
        part_loss = model.loss(batch.to(model.device))
        (part_loss / divisor).backward()
        loss += part_loss.detach()
    return loss


def _in_passes(examples: Examples, rows: np.ndarray) -> Iterable[Batch]:
    parts = examples[rows].passes() if len(rows) else ()
    return (part.batch() for part in parts)


def _sum_over_processes(model: Model, loss: Tensor) -> Tensor:
    """Sums the gradients in place, and returns the summed loss. One message carries them all."""
    learned = [p for p in model.parameters() if p.requires_grad]
    grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in learned]
    flat_grads = [grad.flatten() for grad in grads]
    sums = processes.total(torch.cat([*flat_grads, loss[None]]))
    summed_grads = sums[:-1].split([p.numel() for p in learned])
    for p, grad in zip(learned, summed_grads, strict=True):
        p.grad = grad.view_as(p)
    return sums[-1]


def _shapes_of(batch: Batch) -> Shapes:
    return tuple(x.shape for x in batch.tensors())


class _Bucket(NamedTuple):
    """The graph for batches of one shape."""

    inputs: StaticInputs
    step: CapturedStep[Totals]
    grads: list[Tensor | None]  # of each of the optimizer's weights, after a replay


class _Constants(NamedTuple):
    """What graphs hold fixed, beside their shapes and the data set."""

    divisor: float
    revision: int


class _Graphs:
    """A graph for each shape of batch that has come twice. Each holds both passes, and no update."""

    def __init__(self, model: Model, optimizer: Optimizer) -> None:
        self.model = model
        self.optimizer = optimizer
        self.pool = GraphPool(model.device)
        self._buckets: dict[Shapes, _Bucket] = {}
        self._seen: set[Shapes] = set()
        self._examples: Examples | None = None
        self._constants: _Constants | None = None
        # All graphs leave their gradients here, so that memory does not grow with their number.
        self._all_grads, self._grads = _joined_like(optimizer.weights)

    def clear(self) -> None:
        self._buckets.clear()
        self._seen.clear()
        self.pool.clear()

    def clear_if_outdated(self, examples: Examples, divisor: float) -> None:
        wanted = _Constants(divisor, deferred.graph_revision())
        if examples is not self._examples or wanted != self._constants:
            self.clear()
            self._examples = examples
            self._constants = wanted

    @property
    def is_empty(self) -> bool:
        return not self._buckets

    def wants(self, batch: Batch) -> bool:
        """Not the first of its shape: a first call may set things up, and the shape may be rare."""
        shapes = _shapes_of(batch)
        if shapes not in self._seen:
            self._seen.add(shapes)
            return False
        return shapes in self._buckets or len(self._buckets) < MOST_GRAPHS

    def replay(self, batch: Batch, divisor: float) -> Totals:
        """Sets the gradients from a batch on the host. If its shape has no graph, it captures one."""
        shapes = _shapes_of(batch)
        self.model.check_batch(batch)
        if shapes in self._buckets:
            bucket = self._buckets[shapes]
            bucket.inputs.fill(batch.tensors())
            bucket.step.replay()
        else:
            bucket = self._buckets[shapes] = self._capture(batch, divisor)
        for weights, grad in zip(self.optimizer.weights, bucket.grads, strict=True):
            weights.grad = grad
        return bucket.step.result

    def _capture(self, batch: Batch, divisor: float) -> _Bucket:
        inputs = StaticInputs(batch.tensors(), self.model.device)
        inputs.fill(batch.tensors())

        def step() -> Totals:
            self.optimizer.clear_gradients()
            loss = self.model.loss(batch.over_checked(inputs.tensors))
            (loss / divisor).backward()
            self._move_gradients()
            return Totals.of(loss.detach().float(), self.optimizer)

        def state() -> list[Tensor]:
            writable = [buffer for buffer in self.model.buffers() if 0 not in buffer.stride()]
            return [inputs.block, self._all_grads, *writable]

        captured = CapturedStep(self.pool, step, state, gradients=self._grads)
        return _Bucket(inputs, captured, [weights.grad for weights in self.optimizer.weights])

    def _move_gradients(self) -> None:
        sources, targets = [], []
        for weights, target in zip(self.optimizer.weights, self._grads, strict=True):
            if weights.grad is not None:
                sources.append(weights.grad)
                targets.append(target)
                weights.grad = target
        torch._foreach_copy_(targets, sources)


def _joined_like(weights: Sequence[nn.Parameter]) -> tuple[Tensor, list[Tensor]]:
    """One vector, and a part of it for each of the weights, laid out as their gradients are."""
    sizes = [p.numel() for p in weights]
    joined = weights[0].new_zeros(sum(sizes))
    return joined, [
        part.as_strided(p.shape, torch.empty_like(p, device="meta").stride())
        for part, p in zip(joined.split(sizes), weights, strict=True)
    ]


class Gradients:
    """Sets a model's gradients, one step after another.

    On a GPU, a step's batch is padded in the same way with graphs and without. So dropout draws the
    same masks, and training has the same results, but for the step at which a table of phi is refined.
    """

    def __init__(self, model: Model, optimizer: Optimizer) -> None:
        self.model = model
        self.optimizer = optimizer
        has_one_dtype = len({weights.dtype for weights in optimizer.weights}) == 1
        uses_graphs = model.capturable and has_one_dtype and can_capture(model.device)
        self._graphs = _Graphs(model, optimizer) if uses_graphs else None

    def clear_graphs(self) -> None:
        """For when the model's Python has changed what a step does, or training is over."""
        if self._graphs is not None:
            self._graphs.clear()

    def compute(self, examples: Examples, rows: np.ndarray, divisor: float) -> Totals:
        """Those of loss / `divisor`, with the rows shared out among the processes.

        The divisor is the same at every step. A batch's own count would give the events and the
        silence of short sequences more weight than those of long ones.
        """
        totals = self._of_this_process(examples, processes.share(rows), divisor)
        if processes.count() == 1:
            return totals
        return Totals.of(_sum_over_processes(self.model, totals.loss), self.optimizer)

    def _of_this_process(self, examples: Examples, rows: np.ndarray, divisor: float) -> Totals:
        is_bucketed = devices.is_gpu(self.model.device) and len(rows) > 0
        batch = examples.bucketed(rows) if is_bucketed else None

        def eagerly() -> Totals:
            self.optimizer.clear_gradients()
            batches = _in_passes(examples, rows) if batch is None else [batch]
            return Totals.of(_add_gradients(self.model, batches, divisor), self.optimizer)

        if self._graphs is None:
            return eagerly()
        self._graphs.clear_if_outdated(examples, divisor)
        try:
            if batch is not None and self._graphs.wants(batch):
                return self._graphs.replay(batch, divisor)
            with self._graphs.pool.on_own_stream():
                return eagerly()
        except NotCapturedError as error:
            self._go_without_graphs(error)
        except torch.OutOfMemoryError:
            if self._graphs.is_empty:
                raise
            self._go_without_graphs(NoRoomError())
        return eagerly()

    def _go_without_graphs(self, reason: NotCapturedError) -> None:
        self.clear_graphs()
        self._graphs = None
        reason.report("training steps")
