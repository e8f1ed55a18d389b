"""The settings that event models share."""

from typing import TypeVar

from pydantic import Field

from python_models.settings import AttentionSizes, Fraction, TrainingSettings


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
