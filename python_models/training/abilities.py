"""What only some models ask of their training. A model has an ability if it defines its methods."""

from typing import Literal, Protocol, runtime_checkable

from python_models.data.events.dataset import EventData
from python_models.settings import Record


@runtime_checkable
class TrainsInStages(Protocol):
    def begin_epoch(self, epoch: int) -> bool:
        """Returns whether this epoch may count towards early stopping."""


@runtime_checkable
class CorrectsALaw(Protocol):
    """Its network corrects a simple law, and the correction can be shrunk after training."""

    @property
    def correction(self) -> Literal["auto", "on", "off"]:
        """Whether the correction is kept. With auto, validation says how much of it."""

    def scale_correction(self, strength: float) -> None:
        """0 leaves the simple law alone, and 1 changes nothing."""


@runtime_checkable
class MeasuresAgain(Protocol):
    """Some of its statistics follow the data, when a run goes on to new data."""

    def measure_again(self, data: EventData) -> Record:
        """Its new `Statistics`. They must give its weights the same shapes."""
