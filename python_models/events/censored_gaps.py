"""What was observed after each event of a batch. Time is in mean gaps."""

from typing import NamedTuple

import torch
from torch import Tensor

from python_models.data.sequences import EventBatch
from python_models.data.statistics import EventStatistics
from python_models.events.scope import Whole
from tppkernels.ops.runtime import checks


def check_silence(batch: EventBatch) -> None:
    checks.finite("ends less the last event's time", batch.silence, low=0)


class CensoredGaps(NamedTuple):
    """[B, L] each. After a row's last event, the gap is censored: it is the silence until its end."""

    lengths: Tensor
    types: Tensor  # of the event that ended the gap
    came: Tensor  # whether one did, and is scored
    counted: Tensor  # whether the gap is scored, as an event or as a silence
    entry: Tensor | None  # how much of the gap was over when scoring began; None for none

    @classmethod
    def of(cls, batch: EventBatch, scope: Whole) -> "CensoredGaps":
        unit = scope.background.unit
        lengths = torch.nn.functional.pad(scope.gaps[:, 1:], (0, 1))
        if batch.ends is not None:
            if not batch.is_checked:
                check_silence(batch.readable)
            silence = (batch.silence / unit).float()
            lengths = lengths.scatter(1, batch.lengths[:, None] - 1, silence)
        came = batch.scored
        return cls(
            lengths=lengths,
            types=scope.types.roll(-1, 1),
            came=came,
            counted=came.scatter(1, batch.lengths[:, None] - 1, True),
            entry=None if batch.begins is None else (batch.waited / unit).float(),
        )


class GapRange(NamedTuple):
    """[B, L]: the gaps at which the event after each could have been scored."""

    start: Tensor
    limit: Tensor


def observable_range(batch: EventBatch, statistics: EventStatistics) -> GapRange | None:
    """What predictions are conditioned on, or None if they are the law's own.

    The mean gap of a sequence that can end is infinite. Given that the event comes before the
    end of observation, it is not.
    """
    ends = None if statistics.silence is None else batch.watched
    if ends is None and batch.clock.is_steady and batch.pauses is None:
        return None
    unit = statistics.mean_gap
    start = batch.waited / unit
    limit = start + max(statistics.quadrature_limit, statistics.never)
    if ends is not None:
        limit = limit.fmin((ends[:, None] - batch.times) / unit)
    return GapRange(start, limit.maximum(start))


def silence_so_far(batch: EventBatch, statistics: EventStatistics, samples: int) -> Tensor | None:
    """[B, S]: how long each history has been silent. None if none has."""
    silence = batch.silence / statistics.mean_gap
    return silence.expand(-1, samples) if batch.readable.silence.any() else None
