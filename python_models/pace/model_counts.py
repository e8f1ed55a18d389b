"""The events that a fitted model expected in each period, given all that came before.

Beside the actual ones, they say at what level its forecasts should run. So a model that has
fallen behind its log is corrected, whatever the reason.

Only events after some `quiet` count. Within a burst, or a case's quick steps, the model is right
at any level, which would hide by how much the bursts have become more common.
"""

import numpy as np
import torch
from torch import Tensor

from python_models import censoring
from python_models.clock.clock import Pace
from python_models.data import batching
from python_models.data.events.dataset import EventData
from python_models.data.pauses import Listed
from python_models.data.sequences import Array, EventBatch, Sequences
from python_models.events.base import IntensityModel
from python_models.events.censored_gaps import CensoredGaps
from python_models.events.laws.censored import CensoredLaw
from python_models.pace.baseline import Counts, sampled_rows
from python_models.pace.common_clock import watched_until
from python_models.pace.overlaps import Overlaps, cell_of

SEGMENTS = 24  # of each wait. The first are the shortest, as rates change fastest there
BATCH_FLOATS = 2**17  # before each event's wait is cut into segments


def _hazards_until(censored: CensoredLaw, edges: Tensor) -> Tensor:
    """[B, L, Q]: from each event until each of the `edges`."""
    if censored.pauses is not None:
        return torch.stack([censored.hazard(edge) for edge in edges.unbind(-1)], -1).double()
    roughly = censored.law.hazards(edges).double().clamp(0, 1e30).cumsum(-1)
    shares = torch.nn.functional.pad(roughly / roughly[..., -1:].clamp(min=1e-300), (1, 0))
    first, last = (censored.hazard(edges[..., place]).double()[..., None] for place in (0, -1))
    return torch.lerp(first, last, shares)


def _segments(
    model: IntensityModel, batch: EventBatch, after: Array, quiet: float
) -> tuple[Listed, Array]:
    """Of the waits beyond `quiet`, those that end `after` a model time [B]; and their expected events."""
    on_device = batch.to(model.device)
    scope = model.scope(on_device)
    gaps = CensoredGaps.of(on_device, scope)
    censored = model.censored_law(scope)
    shares = torch.linspace(0, 1, SEGMENTS + 1, device=model.device).square()
    lengths = gaps.lengths[..., None]
    edges = torch.lerp(lengths.clamp(max=quiet / model.statistics.mean_gap), lengths, shares)
    log_odds = None if censored.log_odds is None else censored.log_odds[..., None].double()
    log_silences = censoring.log_silence(_hazards_until(censored, edges), log_odds)
    expected = -log_silences.diff().cpu().numpy()
    times = (batch.times[..., None] + edges.cpu().double() * model.statistics.mean_gap).numpy()
    is_wanted = gaps.counted.cpu().numpy()[..., None] & (times[..., 1:] > after[:, None, None])
    is_wanted &= expected > 0
    rows = is_wanted.nonzero()[0]
    return Listed(rows, times[..., :-1][is_wanted], times[..., 1:][is_wanted]), expected[is_wanted]


def _expected(model: IntensityModel, spans: Sequences, edges: Array, quiet: float) -> Array:
    """Between real `edges`, for spans that fit in one batch."""
    clock = spans.clock
    after = clock.to_model(np.full(len(spans), edges[0]))
    segments, expected = _segments(model, spans.batch(), after, quiet)
    watched = segments._replace(rows=np.arange(len(expected)))
    if spans.pauses is not None:
        watched = spans.pauses.watched(spans.owners[segments.rows], segments.starts, segments.stops)
    shared = clock.shared()
    starts, stops = watched.starts, watched.stops
    if clock.differs_by_sequence:
        own = clock.of_rows(segments.rows[watched.rows])
        starts, stops = (shared.to_model(own.to_real(times)) for times in (starts, stops))
    # A segment that is too short to have a length of its own still has its events.
    shortest = 1e-9 * (edges[-1] - edges[0]) + 4 * np.spacing(np.abs(starts))
    stops = np.maximum(stops, starts + shortest)
    rates = expected / np.bincount(watched.rows, stops - starts, len(expected))
    model_edges = shared.to_model(edges)
    with_past = np.append(starts.min(initial=model_edges[0]), model_edges)  # a cell that is dropped
    return Overlaps(with_past, starts, stops).by_cell(rates[watched.rows])[1:]


@torch.no_grad()
def actual_and_expected(
    model: IntensityModel, data: EventData, pace: Pace, edges: Array, quiet: float
) -> Counts:
    """Between real `edges`, of which the last follows all events."""
    sample = watched_until(data.part(sampled_rows(data.sequences)), edges[-1])
    windows = model.examples(sample.on_model_clock(pace).sequences)
    windows = windows[np.flatnonzero(windows.clock.to_real(windows.at_risk_until()) > edges[0])]
    expected = np.zeros(len(edges) - 1)
    most_events = min(BATCH_FLOATS // model.floats_per_event, batching.BATCH_EVENTS)
    for rows in batching.of_like_lengths(
        windows.lengths, batching.BATCH_EVENTS, most_events=most_events
    ):
        expected += _expected(model, windows[rows], edges, quiet)

    clock = windows.clock.of_rows(
        np.repeat(np.arange(len(windows)), windows.stops - windows.firsts)
    )
    times = clock.to_real(windows.times[windows.scored()])
    is_later = times > edges[0] + 1e-9 * (edges[-1] - edges[0])
    is_counted = is_later & (windows.gaps() >= quiet)
    actual = np.bincount(cell_of(edges, times[is_counted]), minlength=len(expected))
    if pace.level is not None:
        expected /= pace.level.at(edges[:-1] + np.diff(edges) / 2)
    return Counts(actual.astype(np.float64), expected)
