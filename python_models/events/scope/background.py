"""What a scope knows beyond its events: each row's earlier history, and the clock."""

from typing import NamedTuple

from torch import Tensor

from python_models.clock.clock import Clock
from python_models.data.pauses import Pauses


class Background(NamedTuple):
    """Where each row stands in its sequence, and on the clock."""

    skipped: Tensor  # [B, 1]: how many events its sequence had before the row
    age: Tensor  # [B, 1]: the mean gaps from the sequence's first event to the row's
    recalled: Tensor | None  # [B, R]: like `Scope.times`, of the model's `recalled_types`; or -inf
    first_time: Tensor  # [B, 1]: of the row's first event, as the batch has it
    unit: float  # the mean gap, in the data's unit
    clock: Clock
    pauses: Pauses | None = None
    owners: Tensor | None = None  # [B]: the rows' sequences, by which `pauses` are looked up

    def to_real(self, times: Tensor) -> Tensor:
        """[B, ...]: mean gaps since the row's first event, from the model's clock to the real one."""
        if self.clock.is_steady:
            return times
        real = self.clock.to_real(self.first_time + times.flatten(1) * self.unit)
        return ((real - self.clock.to_real(self.first_time)) / self.unit).view_as(times)

    def to_model(self, times: Tensor, foreseen_at: Tensor | None = None) -> Tensor:
        """The inverse of `to_real`. As `foreseen_at` earlier model times, the level stays as it was then."""
        if self.clock.is_steady:
            return times
        real = self.clock.to_real(self.first_time) + times.flatten(1) * self.unit
        if foreseen_at is not None:
            foreseen_at = self.first_time + foreseen_at.expand_as(times).flatten(1) * self.unit
        model = self.clock.to_model(real, foreseen_at)
        return ((model - self.first_time) / self.unit).view_as(times)
