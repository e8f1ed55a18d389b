"""Sequences as one stream of steps, which is laid out once and scored many times."""

from typing import NamedTuple

import torch
from torch import Tensor

NO_TARGET = -1


def _is_last(sequence: Tensor) -> Tensor:
    return sequence.diff(append=sequence[-1:] + 1) != 0


class Steps(NamedTuple):
    """In a step, a source event excites, a gap passes, and a target event is scored. All are [N].

    The type K is unknown: as a source it excites nothing, and as a target it is scored by the
    total rate. A sequence's last step is its last silence.
    """

    sequence: Tensor
    source: Tensor
    gap: Tensor
    watched: Tensor  # 1.0 if the gap is scored, and else 0.0
    target: Tensor

    @property
    def is_last(self) -> Tensor:
        return _is_last(self.sequence)

    def to(self, device: torch.device) -> "Steps":
        return Steps(*(x.to(device) for x in self))


def lay_out(
    times: Tensor,
    types: Tensor,
    scored: Tensor,
    lengths: Tensor,
    ends: Tensor,
    num_types: int,
    watched: Tensor | None = None,
) -> Steps:
    """From checked sequences that lie end to end, none of them empty.

    Args:
        times, types: [N], float64 and int64.
        scored: [N], whether an event and the gap before it count. A sequence's first never does.
        lengths, ends: [S]. Each sequence is watched until its end.
        num_types: K.
        watched: [N], whether the gap after each event counts, if `scored` does not tell.
    """
    sequence = torch.repeat_interleave(lengths)
    is_last = _is_last(sequence)
    gap = torch.where(is_last, ends[sequence], times.roll(-1)) - times
    has_target = scored.roll(-1) & ~is_last
    target = torch.where(has_target, types.roll(-1), NO_TARGET)
    if watched is None:
        watched = has_target | is_last
    steps = Steps(sequence=sequence, source=types, gap=gap, watched=watched.double(), target=target)
    is_tied = (gap == 0) & ~is_last
    return _ties_first(steps, is_tied, num_types) if is_tied.any() else steps


def _ties_first(steps: Steps, is_tied: Tensor, num_types: int) -> Steps:
    """Events at one instant are all scored, in steps of their own, before any of them excites."""
    ends_instant = (~is_tied).long()
    instant = ends_instant.cumsum(0) - ends_instant
    scoring = Steps(*(x[is_tied] for x in steps))
    scoring = scoring._replace(source=torch.full_like(scoring.source, num_types))
    exciting = steps._replace(target=steps.target.masked_fill(is_tied, NO_TARGET))
    order = torch.cat([instant[is_tied], instant]).argsort(stable=True)
    return Steps(*(torch.cat(pair)[order] for pair in zip(scoring, exciting, strict=True)))
