"""What only some event models can do. A model has an ability if it defines its methods."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from python_models.data.sequences import EventBatch
from python_models.events.laws.base import Law
from python_models.events.outputs import Hindsight, ScoredSlots
from python_models.events.scope import Scope


@runtime_checkable
class HasHindsight(Protocol):
    """For the scores of calibration. Every `IntensityModel` has it."""

    def hindsight(self, batch: EventBatch) -> Hindsight: ...


class ForecastWindow(NamedTuple):
    """A stretch before which each history stays silent. All are [B, 1].

    Its times are in mean gaps since the history's last event.
    """

    scope: Scope  # at that event
    law: Law
    start: Tensor
    limit: Tensor
    chance: Tensor  # of any event in it


# Gives the events expected in a window: [B, K] by type, or [B, 1] in all.
CountFormula = Callable[[ForecastWindow], Tensor]


@runtime_checkable
class HasCountFormula(Protocol):
    """`expect` takes its counts from a formula, and not from drawn futures."""

    def count_formula(self) -> CountFormula | None:
        """None if it does not hold for this fit."""


@runtime_checkable
class ProposesSlots(Protocol):
    """HoTPP's protocol scores the events that it proposes, and not its drawn futures."""

    def scored_slots(self, batch: EventBatch, window: float) -> ScoredSlots | None:
        """Those within `window` of each row's last event. None if it cannot see that far."""


@runtime_checkable
class LimitsHistories(Protocol):
    """A history costs it more memory than its length tells."""

    def histories_at_once(self, batch: EventBatch) -> int:
        """How many of these rows one call of `generate` may be given."""
