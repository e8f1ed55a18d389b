"""What the trainer and the run folder need from any model."""

from typing import ClassVar, Generic, Protocol, TypeVar

import torch
from torch import Tensor, nn

from python_models.settings import Record, TrainingSettings
from tppkernels import LagKernel


class DataSet(Protocol):
    """Events or a series, cut into splits."""

    def statistics(self) -> Record:
        """Of the training split."""


SettingsT = TypeVar("SettingsT", bound=TrainingSettings)
StatisticsT = TypeVar("StatisticsT", bound=Record)
DataT = TypeVar("DataT", bound=DataSet)
SplitT = TypeVar("SplitT")  # rows of the data: event sequences, or the windows of a series
BatchT = TypeVar("BatchT")  # some of those rows, as tensors


class Model(nn.Module, Generic[SettingsT, StatisticsT, DataT, SplitT, BatchT]):
    """Built from its settings and a few statistics of the training data, both stored as JSON."""

    Settings: ClassVar[type[TrainingSettings]]
    Statistics: ClassVar[type[Record]]
    unavailable: ClassVar[dict[str, str]] = {}  # metrics that the model cannot give, and why
    ignored_options: ClassVar[tuple[str, ...]] = ("covariates",)  # `fit` refuses these
    sampling_settings: ClassVar[tuple[str, ...]] = ()  # those that may change after training
    capturable: ClassVar[bool] = True  # whether its steps may be replayed without their Python
    settings: SettingsT
    statistics: StatisticsT

    def __init__(self, settings: SettingsT, statistics: StatisticsT) -> None:
        super().__init__()
        self.settings = settings
        self.statistics = statistics
        # It follows `to`, and so tells the device even of a model without weights.
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        return self.get_buffer("_anchor").device

    @classmethod
    def measure(cls, data: DataT, settings: SettingsT) -> Record:
        """The model's `Statistics`, from the training split of `data`."""
        return data.statistics()

    def examples(self, split: SplitT) -> SplitT:
        """What the trainer cuts into batches."""
        return split

    def prepare(self, train: SplitT) -> None:
        """Sets starting values from the training split. Called once, before the first epoch."""

    def check_batch(self, batch: BatchT) -> None:
        """Raises for bad values in a batch on the host. A CUDA graph of `loss` cannot do that."""

    def loss(self, batch: BatchT) -> Tensor:
        """The loss, summed over the `batch.count` things that the batch scores."""
        raise NotImplementedError

    def undecayed(self) -> list[nn.Parameter]:
        """Parameters without weight decay. A decayed lag kernel ends up constant."""
        kernels = [module for module in self.modules() if isinstance(module, LagKernel)]
        of_kernels = [weights for kernel in kernels for weights in kernel.parameters()]
        vectors = [weights for weights in self.parameters() if weights.dim() < 2]
        return of_kernels + vectors
