"""What the trainer and the run folder need from any model."""

from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from python_models.settings import Record, TrainingSettings
from tppkernels import LagKernel


class Model(nn.Module):
    """Built from its settings and a few statistics of the training data, both stored as JSON."""

    Settings: ClassVar[type[TrainingSettings]]
    Statistics: ClassVar[type[Record]]
    unavailable: ClassVar[dict[str, str]] = {}  # metrics that the model cannot give, and why
    ignored_options: ClassVar[tuple[str, ...]] = ("covariates",)  # `fit` refuses these
    sampling_settings: ClassVar[tuple[str, ...]] = ()  # those that may change after training
    settings: Any
    statistics: Any

    def __init__(self, settings: Any, statistics: Any) -> None:
        super().__init__()
        self.settings, self.statistics = settings, statistics
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        return self.get_buffer("_anchor").device

    @classmethod
    def measure(cls, data: Any, settings: Any) -> Record:
        """The model's `Statistics`, from the training split of `data`."""
        return data.statistics()

    @classmethod
    def measure_again(cls, data: Any, statistics: Any) -> Record:
        """The `Statistics` with which a trained model goes on to new data. Its shapes must stay."""
        return statistics

    def examples(self, split: Any) -> Any:
        """What the trainer cuts into batches."""
        return split

    def notes_on(self, data: Any) -> list[str]:
        """What it leaves unused of `data`. Each note reads on from the model's name."""
        return []

    def prepare(self, train: Any) -> None:
        """Sets starting values from the training split. Called once, before the first epoch."""

    def fit_directly(self, seen: Any) -> None:
        """Fits the parts that need no training loop, on the training and validation splits."""

    @property
    def correction(self) -> Literal["auto", "on", "off"]:
        """If it corrects a simple law: whether that is kept. With auto, validation says how much."""
        return "on"

    def scale_correction(self, strength: float) -> None:
        """0 leaves the simple law alone, and 1 changes nothing."""
        raise NotImplementedError

    def begin_epoch(self, epoch: int) -> bool:
        """For training in stages. Returns whether this epoch may count towards early stopping."""
        return True

    def loss(self, batch: Any) -> Tensor:
        """The loss, summed over the `batch.count` things that the batch scores."""
        raise NotImplementedError

    def undecayed(self) -> list[nn.Parameter]:
        """Parameters without weight decay. A decayed lag kernel ends up constant."""
        kernels = [p for m in self.modules() if isinstance(m, LagKernel) for p in m.parameters()]
        return kernels + [p for p in self.parameters() if p.dim() < 2]
