"""What the trainer needs from its data."""

from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor


class Batch(Protocol):
    """Rows as tensors, in whichever form the model's `loss` takes."""

    def to(self, device: torch.device) -> Self: ...

    def tensors(self) -> list[Tensor]: ...

    def over_checked(self, tensors: Sequence[Tensor]) -> Self:
        """With others in place of its `tensors()`. They will only ever hold checked batches."""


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

    def batch(self) -> Batch: ...

    def bucketed(self, rows: np.ndarray) -> Batch | None:
        """`rows` as one batch, in one of a few shapes. None if that would take too much memory.

        Such batches differ in their tensors alone.
        """
