"""From a batch, in the data's unit, to the scope that a model sees, in mean gaps."""

import torch
from torch import Tensor

from python_models import devices
from python_models.data.sequences import EventBatch
from python_models.data.statistics import EventStatistics
from python_models.events.scope.background import Background
from python_models.events.scope.whole import Whole
from python_models.graphs.inputs import bounds_for
from tppkernels.ops.runtime import checks
from tppkernels.ops.timeline.layout import Events


def _real_positions(batch: EventBatch) -> Tensor:
    """[B, L]: each event's position, and in the padding that of the row's last event."""
    steps = torch.arange(batch.times.shape[1], device=batch.times.device)
    return torch.minimum(steps, batch.lengths[:, None] - 1)


def _in_mean_gaps(times: Tensor, statistics: EventStatistics) -> Tensor:
    """Since each row's first event."""
    return (times - times[:, :1]) / statistics.mean_gap


def _trusted_events(batch: EventBatch, statistics: EventStatistics) -> Events:
    index = _real_positions(batch)
    times = _in_mean_gaps(batch.times.gather(1, index), statistics)
    return Events(times, batch.types.gather(1, index), batch.lengths)


def checked_events(batch: EventBatch, statistics: EventStatistics) -> Events:
    """Of a batch that may hold anything."""
    checks.within("lengths", batch.lengths, 1, batch.times.shape[1], "must be from 1 to L")
    index = _real_positions(batch)
    times = checks.clean_times("times", batch.times.gather(1, index), None)
    types = batch.types.gather(1, index)
    num_types = statistics.num_types
    checks.within("types", types, 0, num_types, f"must be between 0 and {num_types}")
    return Events(_in_mean_gaps(times, statistics), types, batch.lengths)


def _background(batch: EventBatch, unit: float) -> Background:
    first = batch.times[:, :1].double()
    skipped = torch.zeros_like(batch.lengths) if batch.skipped is None else batch.skipped
    opened = first if batch.opened is None else batch.opened[:, None]
    return Background(
        skipped=skipped[:, None],
        age=(first - opened) / unit,
        recalled=None if batch.recalled is None else (batch.recalled - first) / unit,
        first_time=first,
        unit=unit,
        clock=batch.clock,
        pauses=batch.pauses,
        owners=batch.owners,
    )


def scope_of(
    batch: EventBatch, statistics: EventStatistics, record: bool, is_training: bool
) -> Whole:
    """Each row's last event is repeated over its padding."""
    readable = batch.readable
    bounds = None
    if batch.is_checked:
        events = _trusted_events(batch, statistics)
        bounds = bounds_for(batch.longest_span / statistics.mean_gap, statistics.num_types)
    else:
        events = checked_events(readable, statistics)
    features = batch.features
    if features is not None:
        features = features.take_along_dim(_real_positions(batch)[..., None], 1)
    assert events.types is not None
    # Outside training, the wait for a Timeline is what settles the layers' deferred checks.
    has_host_copy = is_training and readable is not batch
    return Whole(
        times=devices.send(events.times, batch.times.device),
        types=devices.send(events.types, batch.times.device),
        lengths=batch.lengths,
        features=features,
        record=record,
        background=_background(batch, statistics.mean_gap),
        on_host=events if has_host_copy else None,
        bounds=bounds,
    )
