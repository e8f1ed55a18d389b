"""No event follows a terminal one, whatever a model draws."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from python_models import devices
from python_models.data.sequences import EventBatch
from python_models.data.statistics import EventStatistics
from python_models.events.outputs import Step


def is_terminal(types: Tensor, statistics: EventStatistics) -> Tensor:
    terminal = devices.constant(tuple(statistics.terminal_types), torch.int64, types.device)
    return (types[..., None] == terminal).any(-1)


def ends_in_terminal(batch: EventBatch, statistics: EventStatistics) -> Tensor:
    """[B]"""
    return is_terminal(batch.types.gather(1, batch.lengths[:, None] - 1)[:, 0], statistics)


def up_to_terminal(
    steps: Iterator[Step], batch: EventBatch, statistics: EventStatistics
) -> Iterator[Step]:
    """The steps of the batch's futures, with infinite gaps after each one's terminal event."""
    is_over = ends_in_terminal(batch, statistics)[:, None]
    for step in steps:
        yield step._replace(gaps=step.gaps.masked_fill(is_over, math.inf))
        is_over = is_over | is_terminal(step.types, statistics)
