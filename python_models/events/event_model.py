"""The base class of all event models."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from python_models.data.events.dataset import EventData
from python_models.data.sequences import EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.censored_gaps import check_silence
from python_models.events.endings import without_doubtful_endings
from python_models.events.outputs import Prediction, Step
from python_models.events.scope import Whole
from python_models.events.scope.of_batch import checked_events, scope_of
from python_models.events.settings import SettingsT
from python_models.model import Model


class EventModel(Model[SettingsT, EventStatistics, EventData, Sequences, EventBatch]):
    """The base class of all event models. Subclass it directly for a model without an intensity.

    Such a model sets `Settings`, and defines `loss`, `predict` and `generate`. Each is given an
    `EventBatch`: right-padded `times` and `types` `[B, L]` in the data's unit, and `lengths` `[B]`.
    `scope` turns that into model time, which is in mean training gaps since each row's first event.

    Args:
        settings: An instance of the class's `Settings`. It is kept as `self.settings`.
        statistics: Of the training data, from `measure`. It is kept as `self.statistics`.

    Attributes:
        Settings: The class of its settings: `EventSettings`, or a subclass.
        Statistics: The class of its statistics: `EventStatistics`, or a subclass.
        unavailable: Maps each metric that the model cannot give to the reason.
        ignored_options: Reading options that the model has no use for, which `fit` refuses. If
            `covariates` is one, they set the pace of its clock instead.
        sampling_settings: The names of the settings that may change after training.
        span: The most steps that one call of `generate` is asked for. A future that goes on after
            them becomes a history of its own.
        heeds_silence: Whether `loss` and `generate` use a batch's `ends`, the ends of observation.
        capturable: Whether a GPU may replay its steps as CUDA graphs. Set it to False if the Python
            of `loss` or `law` has to run at every step.

    Examples:
        A model that learns one gap, and always says type 0:

        >>> from python_models.events.base import EventModel, EventSettings, Prediction
        >>> class Metronome(EventModel):
        ...     Settings = EventSettings
        ...     unavailable = {"log_likelihood": "it has no density"}
        ...
        ...     def __init__(self, settings, statistics):
        ...         super().__init__(settings, statistics)
        ...         self.gap = torch.nn.Parameter(torch.ones(()))  # in mean gaps
        ...
        ...     def loss(self, batch):
        ...         next_gaps = self.scope(batch).gaps.roll(-1, 1)
        ...         return (next_gaps - self.gap)[batch.scored].square().sum()
        ...
        ...     def predict(self, batch):
        ...         gaps = self.gap.double().expand_as(batch.times) * self.statistics.mean_gap
        ...         shares = torch.eye(self.statistics.num_types)[torch.zeros_like(batch.types)]
        ...         return Prediction(None, gaps, shares, None)
        ...
        ...     def generate(self, batch, samples, steps, generator):
        ...         gaps = self.gap.expand(len(batch), samples, steps)
        ...         return self.as_steps(gaps, torch.zeros_like(gaps, dtype=torch.int64))
        >>> models.register("metronome", Metronome)
        >>> run = models.fit(models.simulate(sequences=20), model="metronome", epochs=1)
        >>> round(run.model.gap.item())
        1
    """

    Statistics: ClassVar[type[EventStatistics]] = EventStatistics
    ignored_options: ClassVar[tuple[str, ...]] = ("covariates", "amount")

    span = 64
    heeds_silence: ClassVar[bool] = False
    # The types whose last event it wants to know of, however long ago that was.
    recalled_types: Sequence[int] = ()

    @classmethod
    def measure(cls, data: EventData, settings: SettingsT) -> EventStatistics:
        """Measures the training data, before the model is built. The result is stored with the run.

        Override it, and set `Statistics`, if the model's shapes depend on more of the data.

        Args:
            data: The log. `data.statistics()` gives the usual statistics, and
                `data.splits["train"]` the training sequences.
            settings: The model's settings.

        Returns:
            An instance of `Statistics`.

        Examples:
            >>> from python_models.data.statistics import EventStatistics
            >>> from python_models.events.baselines.rmtpp import RMTPP
            >>> class Measuring(RMTPP):
            ...     class Statistics(EventStatistics):
            ...         longest: int
            ...
            ...     @classmethod
            ...     def measure(cls, data, settings):
            ...         longest = data.splits["train"].lengths.max()
            ...         return cls.Statistics(**data.statistics().model_dump(), longest=longest)
            >>> models.register("measuring", Measuring)
            >>> log = models.simulate(sequences=20, events=10)
            >>> models.fit(log, model="measuring", epochs=1).model.statistics.longest
            10
        """
        return without_doubtful_endings(data, data.statistics())

    @property
    def context(self) -> int:
        """The most events that the model sees at once."""
        return self.settings.context

    @property
    def can_end(self) -> bool:
        return self.settings.endings and self.statistics.ending_odds is not None

    def examples(self, split: Sequences) -> Sequences:
        return split.windows(self.context).recalling(self.recalled_types)

    @property
    def floats_per_event(self) -> int:
        """About how wide a prediction is: `K`, unless overridden. Wider models get smaller batches."""
        return self.statistics.num_types

    def scope(self, batch: EventBatch, record: bool = False) -> Whole:
        """The batch in model time, with each row's last event repeated over its padding.

        Args:
            batch: Sequences in the data's unit.
            record: Whether the scope keeps what a roll-out needs to go on from the rows' ends.

        Returns:
            A `Scope` of whole sequences.

        Raises:
            ValueError: If times are not finite or not in order, or a type or length is out of range.

        Examples:
            >>> from python_models.data.sequences import EventBatch
            >>> model = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1).model
            >>> times = 100 + model.statistics.mean_gap * torch.tensor([[0, 1, 3]]).double()
            >>> batch = EventBatch(times, torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> model.scope(batch).times.float()
            tensor([[0., 1., 3.]])
        """
        return scope_of(batch, self.statistics, record, is_training=self.training)

    def check_batch(self, batch: EventBatch) -> None:
        checked_events(batch, self.statistics)
        check_silence(batch)

    def loss(self, batch: EventBatch) -> Tensor:
        """What training minimises, and validation compares.

        Args:
            batch: Training sequences. `batch.scored` `[B, L]` is true at `i` if event `i + 1` counts.

        Returns:
            A scalar, which is summed over the scored events and not averaged.

        Examples:
            >>> from python_models.data.sequences import EventBatch
            >>> model = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1).model
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> batch = EventBatch(times, torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> batch.scored.tolist(), model.loss(batch).shape
            ([[True, True, False]], torch.Size([]))
        """
        raise NotImplementedError

    def predict(self, batch: EventBatch) -> Prediction:
        """Predicts the event after each event, from those up to it. Next-event scores come from it.

        Args:
            batch: The sequences.

        Returns:
            A `Prediction`, in the data's unit.

        Examples:
            >>> from python_models.data.sequences import EventBatch
            >>> model = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1).model
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> batch = EventBatch(times, torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> with torch.no_grad():
            ...     model.predict(batch).type_probabilities.sum(-1).round(decimals=3)
            tensor([[1., 1., 1.]])
        """
        raise NotImplementedError

    def as_steps(self, gaps: Tensor, types: Tensor) -> Iterator[Step]:
        """Turns futures that were drawn whole into what `generate` yields.

        Args:
            gaps: `[B, S, steps]`, in mean gaps.
            types: `[B, S, steps]`.

        Returns:
            One `Step` after another, in the data's unit.

        Examples:
            >>> model = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1).model
            >>> steps = model.as_steps(torch.ones(1, 1, 2), torch.tensor([[[1, 0]]]))
            >>> [(step.gaps.item() / model.statistics.mean_gap, step.types.item()) for step in steps]
            [(1.0, 1), (1.0, 0)]
        """
        in_data_unit = gaps.double() * self.statistics.mean_gap
        return map(Step, in_data_unit.unbind(2), types.unbind(2))

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        """Draws futures, one event at a time. All forecasts come from it.

        Args:
            batch: The histories.
            samples: `S`, the futures of each history.
            steps: The most events of each future, up to `span`.
            generator: The source of every random draw, or None for torch's global one.

        Returns:
            An iterator of up to `steps` `Step`s. The first gap counts from the history's last event.

        Examples:
            >>> from python_models.data.sequences import EventBatch
            >>> model = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1).model
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> batch = EventBatch(times, torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> with torch.no_grad():
            ...     [step.gaps.shape for step in model.generate(batch, 5, 2, None)]
            [torch.Size([1, 5]), torch.Size([1, 5])]
        """
        raise NotImplementedError
