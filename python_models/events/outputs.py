"""What an event model gives back."""

from typing import NamedTuple

from torch import Tensor

# Metrics that some models cannot give, for their `unavailable`.
LIKELIHOOD_METRICS = ("log_likelihood", "log_likelihood_without_ties")
GAP_LEVEL_METRICS = ("pce",)
GIVEN_TIME_METRICS = ("accuracy_given_time", "ece_given_time")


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
