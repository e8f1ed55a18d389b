"""What every event model has: its units, its batches, and what it gives back."""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, TypeVar

import torch
from pydantic import Field
from torch import Tensor

from python_models import devices
from python_models.data.events.dataset import EventData
from python_models.data.sequences import AMOUNT, EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.scope import Background, Whole
from python_models.graphs.inputs import bounds_for
from python_models.model import Model
from python_models.settings import AttentionSizes, Fraction, TrainingSettings
from tppkernels.ops.runtime import checks
from tppkernels.ops.timeline.layout import Events, Summary

HISTORY_EVENTS = 2**16  # that a roll-out encodes at once
GPU_HISTORY_EVENTS = 2**19  # if they do not fit, it takes fewer
# Metrics that some models cannot give, for their `unavailable`.
LIKELIHOOD_METRICS = ("log_likelihood", "log_likelihood_without_ties")
GAP_LEVEL_METRICS = ("pce",)
GIVEN_TIME_METRICS = ("accuracy_given_time", "ece_given_time")


class EventSettings(TrainingSettings):
    """The settings that every event model has. A subclass adds its own, and may change defaults.

    It is a frozen pydantic model. `fit` builds it from `settings=`, and stores it with the run.

    Attributes:
        epochs: The most passes over the training data.
        batch_size: Sequences in a training step.
        least_steps: Steps in an epoch. A small training set gets smaller batches, to reach them.
        learning_rate: The peak of a schedule that warms up and then follows a cosine.
        weight_decay: Of the matrices. Vectors and lag kernels have none.
        patience: Epochs without a better validation loss before training stops.
        max_grad_norm: The norm to which a longer gradient is scaled down.
        averaging: Weights are averaged over about this share of the steps so far.
        context: The most events that the model sees at once.
        endings: Whether a sequence can end, if the training data shows that some do.

    Examples:
        >>> from python_models.events.base import EventSettings
        >>> class Settings(EventSettings):
        ...     width: int = 16
        ...     epochs: int = 5
        >>> settings = Settings(width=8)
        >>> settings.width, settings.epochs, settings.context
        (8, 5, 256)
    """

    context: int = Field(256, ge=4, le=65536)
    endings: bool = True


class TransformerSettings(AttentionSizes, EventSettings):
    """`EventSettings`, and the sizes of a transformer.

    Attributes:
        d_model: The width of an event's state. It must be a multiple of `heads`.
        d_hidden: The width within a feed-forward layer.
        layers: Blocks of attention and feed-forward.
        heads: Of each attention.
        dropout: The share of values that training drops.
        epochs: As in `EventSettings`.
        batch_size: As in `EventSettings`.
        least_steps: As in `EventSettings`.
        learning_rate: As in `EventSettings`.
        weight_decay: As in `EventSettings`.
        patience: As in `EventSettings`.
        max_grad_norm: As in `EventSettings`.
        averaging: As in `EventSettings`.
        context: As in `EventSettings`.
        endings: As in `EventSettings`.

    Examples:
        >>> from python_models.events.base import TransformerSettings
        >>> settings = TransformerSettings(heads=4)
        >>> settings.d_model, settings.heads
        (32, 4)
    """

    dropout: Fraction = 0.1


SettingsT = TypeVar("SettingsT", bound=EventSettings)


class Prediction(NamedTuple):
    """What `EventModel.predict` returns. At `[b, i]` is event `i + 1`, as seen from event `i`.

    Times are in the data's unit.

    Attributes:
        log_likelihood: `[B, L]`, of the true gap and type. At a row's last event, it is that of no
            event until the end of observation. None if the model has no likelihood.
        mean_gap: `[B, L]`, in real time. Where silence is scored, it is given that the event is seen.
        type_probabilities: `[B, L, K]`, before the event's time is known.
        type_given_time: `[B, L]`, the likeliest type at the true time. None if the model cannot tell.

    Examples:
        A gap of 2, and either of two types, after each of three events:

        >>> from python_models.events.base import Prediction
        >>> guess = Prediction(None, torch.full((1, 3), 2.0), torch.full((1, 3, 2), 0.5), None)
        >>> guess.mean_gap
        tensor([[2., 2., 2.]])
    """

    log_likelihood: Tensor | None
    mean_gap: Tensor
    type_probabilities: Tensor
    type_given_time: Tensor | None


class Hindsight(NamedTuple):
    """At [b, i]: how event i + 1 looks once its time is known. None: not available."""

    gap_levels: Tensor | None = None  # [B, L]: the chance of a gap no longer than the true one
    type_probabilities: Tensor | None = None  # [B, L, K]


class Step(NamedTuple):
    """What `EventModel.generate` yields: one more event of each of `S` futures of `B` histories.

    Attributes:
        gaps: `[B, S]` float64, since the event before, in the data's unit. `inf` ends that future.
        types: `[B, S]` int64.
        surprise: `[B, S]`, minus the log probability per token, if futures are to be weighted.
        amounts: `[B, S]`, if the model draws amounts.
        mean_amounts: `[B, S]`, the means of the laws that the amounts were drawn from.

    Examples:
        Of two futures, one has an event of type 1 after 0.5, and the other ends:

        >>> from python_models.events.base import Step
        >>> step = Step(torch.tensor([[0.5, torch.inf]]).double(), torch.tensor([[1, -1]]))
        >>> step.gaps.isfinite().tolist()
        [[True, False]]
    """

    gaps: Tensor
    types: Tensor
    surprise: Tensor | None = None
    amounts: Tensor | None = None
    mean_amounts: Tensor | None = None


class ScoredSlots(NamedTuple):
    """A forecast as a list of times, each with a score for every type."""

    times: Tensor  # [B, P], in real time since the last observed event
    scores: Tensor  # [B, P, K]


class GapRange(NamedTuple):
    """[B, L], in model time: the gaps at which the event after each could have been scored."""

    start: Tensor
    limit: Tensor


def of_type(log_rates: Tensor, types: Tensor) -> Tensor:
    """[..., K], [...] -> [...]. An event of the unknown type K is scored by its time alone."""
    unknown = types == log_rates.shape[-1]
    chosen = log_rates.gather(-1, types.masked_fill(unknown, 0)[..., None])[..., 0]
    if not devices.may_have_any(unknown):
        return chosen
    return torch.where(unknown, log_rates.logsumexp(-1), chosen)


def _real_positions(batch: EventBatch) -> Tensor:
    """[B, L]: each event's position, and in the padding that of the row's last event."""
    steps = torch.arange(batch.times.shape[1], device=batch.times.device)
    return torch.minimum(steps, batch.lengths[:, None] - 1)


def _check_silence(batch: EventBatch) -> None:
    checks.finite("ends less the last event's time", batch.silence, low=0)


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
        ignored_options: Reading options that the model has no use for, which `fit` refuses.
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
        return data.statistics()

    @property
    def recalled_types(self) -> list[int]:
        """The types whose last event the model wants to know of, however long ago it was."""
        return []

    @property
    def context(self) -> int:
        """The most events that the model sees at once."""
        return self.settings.context

    @property
    def can_end(self) -> bool:
        return self.settings.endings and self.statistics.ending_odds is not None

    def notes_on(self, data: EventData) -> list[str]:
        if self.heeds_silence or data.sequences.ends is None:
            return []
        return [
            "ignores silence: no sequence ever ends, and each is forecast as if its last event had "
            "just happened. `model='hawkes-attention'` learns from silence"
        ]

    def examples(self, split: Sequences) -> Sequences:
        return split.windows(self.context).recalling(self.recalled_types)

    def histories(self, sequences: Sequences) -> Sequences:
        """What the model sees of each sequence when it forecasts."""
        return sequences.last(self.context).recalling(self.recalled_types)

    def histories_at_once(self, batch: EventBatch) -> int:
        """How many of these rows one call of `generate` may be given."""
        events = GPU_HISTORY_EVENTS if devices.is_gpu(self.device) else HISTORY_EVENTS
        return max(events // batch.times.shape[1], 1)

    @property
    def floats_per_event(self) -> int:
        """About how wide a prediction is: `K`, unless overridden. Wider models get smaller batches."""
        return self.statistics.num_types

    @property
    def reach(self) -> float:
        """Where quadrature over the gap stops, in mean gaps."""
        return max(8 * self.statistics.max_gap / self.statistics.mean_gap, 64)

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
        features = batch.features
        readable = batch.readable
        is_checked = batch.is_checked
        times, types = self._events(batch) if is_checked else self._checked_events(readable)
        if features is not None:
            features = features.take_along_dim(_real_positions(batch)[..., None], 1)
        # Outside training, the wait for a Timeline is what settles the layers' deferred checks.
        on_host = None
        if self.training and readable is not batch:
            on_host = Events(times, types, readable.lengths)
        times = devices.send(times, batch.times.device)
        types = devices.send(types, batch.times.device)
        background = self._background(batch)
        bounds = self._bounds(batch) if is_checked else None
        return Whole(times, types, batch.lengths, features, record, background, on_host, bounds)

    def _bounds(self, batch: EventBatch) -> Summary:
        return bounds_for(batch.longest_span / self.statistics.mean_gap, self.statistics.num_types)

    def _events(self, batch: EventBatch) -> tuple[Tensor, Tensor]:
        """The times and types [B, L] of the batch's scope."""
        index = _real_positions(batch)
        times = batch.times.gather(1, index)
        return (times - times[:, :1]) / self.statistics.mean_gap, batch.types.gather(1, index)

    def _checked_events(self, batch: EventBatch) -> tuple[Tensor, Tensor]:
        """`_events`, of a batch that may hold anything."""
        checks.within("lengths", batch.lengths, 1, batch.times.shape[1], "must be from 1 to L")
        index = _real_positions(batch)
        times = checks.clean_times("times", batch.times.gather(1, index), None)
        types = batch.types.gather(1, index)
        num_types = self.statistics.num_types
        checks.within("types", types, 0, num_types, f"must be between 0 and {num_types}")
        return (times - times[:, :1]) / self.statistics.mean_gap, types

    def check_batch(self, batch: EventBatch) -> None:
        self._checked_events(batch)
        _check_silence(batch)

    def _background(self, batch: EventBatch) -> Background:
        first = batch.times[:, :1].double()
        unit = self.statistics.mean_gap
        skipped = torch.zeros_like(batch.lengths) if batch.skipped is None else batch.skipped
        opened = first if batch.opened is None else batch.opened[:, None]
        return Background(
            skipped=skipped[:, None],
            age=(first - opened) / unit,
            recalled=None if batch.recalled is None else (batch.recalled - first) / unit,
            first_time=first,
            unit=unit,
            calendar=batch.calendar,
        )

    def waits(self, batch: EventBatch, scope: Whole) -> Tensor:
        """[B, L]: the gap after each event. After a row's last, it is the silence until its end."""
        gaps = torch.nn.functional.pad(scope.gaps[:, 1:], (0, 1))
        if batch.ends is None:
            return gaps
        if not batch.is_checked:
            _check_silence(batch.readable)
        silence = (batch.silence / self.statistics.mean_gap).float()
        return gaps.scatter(1, batch.lengths[:, None] - 1, silence)

    def gap_range(self, batch: EventBatch) -> GapRange | None:
        """What predictions are conditioned on, or None if they are the law's own.

        The mean gap of a sequence that can end is infinite. Given that the event comes before the
        end of observation, it is not.
        """
        censored = self.statistics.silence is not None and batch.watched is not None
        if not censored and batch.calendar.flat:
            return None
        unit = self.statistics.mean_gap
        start = batch.waited / unit
        limit = start + max(self.reach, self.statistics.never)
        if censored and batch.watched is not None:
            limit = limit.fmin((batch.watched[:, None] - batch.times) / unit)
        return GapRange(start, limit.maximum(start))

    def silence_so_far(self, batch: EventBatch, samples: int) -> Tensor | None:
        """[B, S], in model time: how long each history has been silent. None if none has."""
        silence = batch.silence / self.statistics.mean_gap
        return silence.expand(-1, samples) if batch.readable.silence.any() else None

    def features_ahead(self, last: Tensor | None, amounts: Tensor | None) -> Tensor | None:
        """[..., F]: what is known of drawn events, whose sequences last had the features `last`."""
        constant = self.statistics.constant_features
        if last is None or (amounts is None and not constant):
            return None
        is_constant = tuple(column in constant for column in range(last.shape[-1]))
        is_kept = devices.constant(is_constant, torch.bool, last.device)
        features = torch.where(is_kept, last, math.nan)
        if amounts is not None:
            features[..., AMOUNT] = amounts
        return features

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

    def hindsight(self, batch: EventBatch) -> Hindsight:
        return Hindsight()

    def scored_slots(self, batch: EventBatch, window: float) -> ScoredSlots | None:
        """What it proposes within `window` of each row's last event. None if it only draws futures."""
        return None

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
