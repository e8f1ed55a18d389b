"""Training sequences as the steps that the likelihood's kernel takes. Time is in mean gaps."""

from typing import NamedTuple

import numpy as np
import torch

from python_models.data.arrays import sort_keys
from python_models.data.pauses import Pauses
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import EventStatistics
from tppkernels.ops.hawkes_likelihood.steps import Steps, lay_out


class _Stream(NamedTuple):
    """The entries of all spans, one span after another."""

    rows: Array
    times: Array
    types: Array
    is_scored: Array


def _with_pauses(
    stream: _Stream, spans: Sequences, pauses: Pauses, until: Array, num_types: int
) -> tuple[_Stream, Array]:
    """With a mark at either end of each pause, which excites nothing; and which gaps are watched."""
    listed = pauses.listed(spans.owners, spans.times[spans.starts], until)
    count = len(listed.rows)
    marks = _Stream(
        rows=np.tile(listed.rows, 2),
        times=np.append(listed.starts, listed.stops),
        types=np.full(2 * count, num_types),
        is_scored=np.zeros(2 * count, bool),
    )
    change = np.concatenate([np.zeros(len(stream.rows)), np.ones(count), -np.ones(count)])
    joined = _Stream(*map(np.append, stream, marks))
    order = np.argsort(sort_keys(joined.rows, joined.times), kind="stable")
    return _Stream(*(x[order] for x in joined)), change[order].cumsum() == 0


def steps_of(spans: Sequences, statistics: EventStatistics, can_end: bool) -> Steps:
    """Of spans that have events, and are scored from their first on.

    The kernel weighs an ending against one last step. So where sequences can end, the pauses of a
    last silence are cut out of it, and excitation does not fade in them.
    """
    events = ranges(spans.starts, spans.stops)
    rows = np.repeat(np.arange(len(spans)), spans.lengths)
    stream = _Stream(rows, spans.times[events], spans.types[events], events >= spans.firsts[rows])
    ends = spans.at_risk_until()
    is_watched = None
    if spans.pauses is not None:
        until = ends
        if can_end:
            until = spans.times[spans.stops - 1]
            ends = until + spans.time_watched(until, ends)
        stream, is_watched = _with_pauses(stream, spans, spans.pauses, until, statistics.num_types)
    steps = lay_out(
        times=torch.from_numpy(stream.times),
        types=torch.from_numpy(stream.types.astype(np.int64)),
        scored=torch.from_numpy(stream.is_scored),
        lengths=torch.from_numpy(np.bincount(stream.rows)),
        ends=torch.tensor(ends),
        num_types=statistics.num_types,
        watched=None if is_watched is None else torch.from_numpy(is_watched),
    )
    return steps._replace(gap=steps.gap / statistics.mean_gap)
