"""What a roll-out draws."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks

PER_EVENT = ("times", "types", "amounts", "mean_amounts")


class Futures(NamedTuple):
    """S futures of each of B histories, padded on the right to N events."""

    times: Tensor  # [B, S, N] float64, since the last observed event
    types: Tensor  # [B, S, N]
    lengths: Tensor  # [B, S]
    weights: Tensor  # [B, S]: 1, or the inverse perplexity if the model gives one
    amounts: Tensor | None = None  # [B, S, N]
    mean_amounts: Tensor | None = None  # [B, S, N]: of the laws that they were drawn from

    def real(self) -> Tensor:
        """[B, S, N]: which places hold an event."""
        return checks.present(self.lengths, self.times.shape[2])

    def changed(self, change: Callable[[Tensor], Tensor], names: tuple[str, ...]) -> "Futures":
        """With `change` applied to each of the named fields that is not None."""
        parts = {name: getattr(self, name) for name in names}
        return self._replace(**{name: change(x) for name, x in parts.items() if x is not None})

    def of(self, rows: Tensor) -> "Futures":
        return self.changed(lambda x: x[rows], self._fields)

    def to(self, device: torch.device) -> "Futures":
        return self.changed(lambda x: x.to(device), self._fields)

    def first(self, events: int) -> "Futures":
        """At most this many events of each."""
        cut = self.changed(lambda x: x[..., :events], PER_EVENT)
        return cut._replace(lengths=self.lengths.clamp(max=events))

    def padded(self, events: int) -> "Futures":
        """With room for at least this many events."""
        more = (0, max(events - self.times.shape[2], 0))
        return self.changed(lambda x: torch.nn.functional.pad(x, more), PER_EVENT)

    def only(self, kept: Tensor) -> "Futures":
        """The events where `kept` [B, S, N] is true."""
        order = (~kept).argsort(dim=2, stable=True)
        moved = self.changed(lambda x: x.masked_fill(~kept, 0).gather(2, order), PER_EVENT)
        return moved._replace(lengths=kept.sum(2))
