"""The base class of intensity models, and all else that a new event model builds on."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor

from python_models.data.sequences import EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.drawing import StepsFromLaw
from python_models.events.event_model import EventModel
from python_models.events.laws.base import Law, of_type
from python_models.events.laws.censored import CensoredLaw
from python_models.events.laws.unwatched import PausesAhead
from python_models.events.outputs import Hindsight, Prediction, Step
from python_models.events.parts.amounts import Amounts
from python_models.events.parts.ending import Ending
from python_models.events.scope import Scope
from python_models.events.scorer import Scorer
from python_models.events.settings import EventSettings, SettingsT, TransformerSettings

__all__ = [
    "EventModel",
    "EventSettings",
    "Hindsight",
    "IntensityModel",
    "Prediction",
    "Step",
    "TransformerSettings",
    "of_type",
]


class IntensityModel(EventModel[SettingsT]):
    """A model that gives the law of the next event after each event.

    A subclass sets `Settings` and defines `law`. The likelihood, predictions and roll-outs follow from
    that, and so do silence, pauses, endings and amounts. Where sequences can end, one ends at an event with
    learned odds. If it does not, the law holds.

    It is an `EventModel`, so it may also override `measure` and `floats_per_event`.

    Args:
        settings: An instance of the class's `Settings`. It is kept as `self.settings`.
        statistics: The `EventStatistics` of the training data. It is kept as `self.statistics`.

    Examples:
        A constant rate for each type:

        >>> from python_models.events.base import EventSettings, IntensityModel
        >>> from python_models.events.laws.families import ExpLinearLaw
        >>> class Poisson(IntensityModel):
        ...     Settings = EventSettings
        ...
        ...     def __init__(self, settings, statistics):
        ...         super().__init__(settings, statistics)
        ...         self.log_rates = torch.nn.Parameter(torch.zeros(statistics.num_types))
        ...
        ...     def law(self, scope):
        ...         base = self.log_rates.expand(*scope.types.shape, -1)
        ...         return ExpLinearLaw(base, torch.zeros_like(base))
        >>> models.register("poisson", Poisson)
        >>> log = models.simulate(sequences=20)
        >>> run = models.fit(log, model="poisson", epochs=4, settings={"learning_rate": 0.2})
        >>> round(run.model.log_rates.exp().sum().item())  # events in a mean gap
        1
    """

    heeds_silence = True
    ignored_options: ClassVar[tuple[str, ...]] = ("covariates",)

    def __init__(self, settings: SettingsT, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        odds = statistics.ending_odds
        self.ending = Ending(odds) if odds is not None and self.can_end else None
        bins = statistics.amounts
        self.amounts = None if bins is None else Amounts(bins, statistics)

    def law(self, scope: Scope) -> Law:
        """The law of the next event after each event of the scope, if the sequence goes on.

        Training, scores and roll-outs all call it. Whatever looks back in time must go through
        the scope.

        Args:
            scope: The events, `[B, N]`.

        Returns:
            A `Law` of the batch shape `[B, N]`, with time in mean gaps.

        Examples:
            >>> from python_models.events.scope import Whole
            >>> model = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1).model
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> scope = Whole(times, types=torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> gaps, types = model.law(scope).sample()
            >>> gaps.shape
            torch.Size([1, 3])
        """
        raise NotImplementedError

    def prepare(self, train: Sequences) -> None:
        """Sets starting values from the data. It is called once, before the first epoch.

        By default it does nothing. A model with a head should call the head's `prepare`.

        Args:
            train: The training sequences, in the data's unit. `train.gaps()` is a NumPy array of the
                gap before every scored event, and `train.types[train.scored()]` one of their types.

        Examples:
            >>> from python_models.events.baselines.rmtpp import RMTPP
            >>> class Telling(RMTPP):
            ...     def prepare(self, train):
            ...         super().prepare(train)
            ...         print(round(float(train.gaps().mean()) / self.statistics.mean_gap, 3))
            >>> models.register("telling", Telling)
            >>> run = models.fit(models.simulate(sequences=20), model="telling", epochs=1)
            1.0
        """

    def censored_law(self, scope: Scope) -> CensoredLaw:
        """`law`, with the pauses ahead, and the odds that each sequence has ended."""
        law = self.law(scope)
        pauses = PausesAhead.of(scope)
        if not self.can_end:
            return CensoredLaw(law, pauses=pauses)
        log_odds = law.ending if self.ending is None else law.ending + self.ending(scope)
        return CensoredLaw(law, torch.as_tensor(log_odds), self.statistics.never, pauses)

    def scorer(self, batch: EventBatch) -> Scorer:
        """Runs the network over the batch, for any of its scores."""
        scope = self.scope(batch)
        return Scorer(self.censored_law(scope), batch, scope, self.statistics)

    def loss(self, batch: EventBatch) -> Tensor:
        """Minus the log-likelihood, in model time. Override it to add a term of your own.

        Args:
            batch: Training sequences.

        Returns:
            A scalar, summed over the scored events and silences. In training, it includes the
            law's `penalty`.

        Examples:
            >>> from python_models.events.baselines.rmtpp import RMTPP
            >>> class Flat(RMTPP):
            ...     def loss(self, batch):
            ...         return super().loss(batch) + 1e3 * batch.count * self.slope.square().sum()
            >>> models.register("flat", Flat)
            >>> run = models.fit(models.simulate(sequences=20), model="flat", epochs=1)
            >>> abs(run.model.slope.item()) < 0.02
            True
        """
        return self.scorer(batch).loss(with_penalty=self.training)

    def predict(self, batch: EventBatch) -> Prediction:
        return self.scorer(batch).prediction()

    def hindsight(self, batch: EventBatch) -> Hindsight:
        return self.scorer(batch).hindsight()

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        return StepsFromLaw(self, batch, samples, steps, generator)
