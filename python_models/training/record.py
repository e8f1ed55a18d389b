"""How training has gone so far: in memory, and as it is stored with the weights."""

from dataclasses import dataclass, field
from typing import NotRequired, Self, TypedDict

History = list[dict[str, float]]  # for each epoch: epoch, train_loss, valid_loss and seconds


class ModelCounts(TypedDict):
    """The events in each period of the level, beside those that the fitted model expected."""

    actual: list[float]
    expected: list[float]
    until: float  # the end of the data, which may lie within the last period


class StoredRecord(TypedDict):
    """A `TrainingRecord` as the JSON that is stored beside the tensors."""

    history: History
    best_epoch: int
    finished: bool
    steps: NotRequired[int]  # taken by the optimiser, which a `Trainer` needs to resume
    strength: NotRequired[float]
    model_counts: NotRequired[ModelCounts]
    manifest_hash: NotRequired[str]  # of the run's run.json; version 0.2 and earlier stored none


@dataclass
class TrainingRecord:
    """The epochs so far, and what validation has decided."""

    history: History = field(default_factory=list)
    best_epoch: int = 0  # counted from 1, so 0 until an epoch is over
    finished: bool = False
    strength: float | None = None  # of the correction to a simple law, if that was shrunk
    model_counts: ModelCounts | None = None  # once it is finished

    @classmethod
    def from_stored(cls, stored: StoredRecord) -> Self:
        return cls(
            history=stored["history"],
            best_epoch=stored["best_epoch"],
            finished=stored["finished"],
            strength=stored.get("strength"),
            model_counts=stored.get("model_counts"),
        )

    def as_stored(self) -> StoredRecord:
        stored = StoredRecord(
            history=self.history, best_epoch=self.best_epoch, finished=self.finished
        )
        if self.strength is not None:
            stored["strength"] = self.strength
        if self.model_counts is not None:
            stored["model_counts"] = self.model_counts
        return stored

    @property
    def epochs(self) -> int:
        return len(self.history)

    def add_epoch(self, train_loss: float, valid_loss: float, seconds: float) -> None:
        self.history.append(
            {
                "epoch": self.epochs + 1,
                "train_loss": train_loss,
                "valid_loss": valid_loss,
                "seconds": seconds,
            }
        )

    def is_improved_by(self, valid_loss: float) -> bool:
        if not self.best_epoch:
            return True
        return valid_loss < self.history[self.best_epoch - 1]["valid_loss"]
