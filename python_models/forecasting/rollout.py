"""The one roll-out engine: S futures of each history, in chunks that fit in memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from python_models import devices, notes
from python_models.data import batching
from python_models.data.sequences import Array, Sequences
from python_models.events.base import EventModel
from python_models.forecasting import look_back
from python_models.forecasting.closed_forms import ClosedForms
from python_models.forecasting.cohort import Cohort
from python_models.forecasting.futures import Futures
from python_models.forecasting.spans import GPU_HISTORY_EVENTS, Room, Spans
from python_models.training import memory


class ChunkSize(NamedTuple):
    """The most that is held at once."""

    futures: int
    future_events: int  # in all those futures
    history_events: int  # with their padding


CPU_CHUNK = ChunkSize(2**13, 2**23, batching.BATCH_EVENTS)
# So that each step has much to do. Futures that do not fit in the GPU's memory are drawn in parts.
GPU_CHUNK = ChunkSize(2**18, 2**24, GPU_HISTORY_EVENTS)
EVENT_BYTES = 160  # while futures are drawn and become a table

_Planned = tuple[int, Array]  # a chunk's number, which seeds its draws, and its rows
Share = Callable[[list[_Planned]], Iterable[_Planned]]


class Chunk(NamedTuple):
    """What was drawn for some histories of like length."""

    rows: Array
    futures: Futures  # on the CPU and on the file's clock, from the last observed stamp
    closed_forms: ClosedForms | None
    cut_off: int  # the futures that reached the most events before their window's end


def in_sight(model: EventModel, sequences: Sequences) -> Sequences:
    """What the model sees of each sequence when it forecasts."""
    return sequences.last(model.context).recalling(model.recalled_types)


def _plan(model: EventModel, histories: Sequences, samples: int, limit: int) -> list[Array]:
    """The rows of each chunk. They do not depend on a GPU's memory, so all processes agree."""
    most = GPU_CHUNK if devices.is_gpu(model.device) else CPU_CHUNK
    futures = min(most.futures, most.future_events // max(limit, model.floats_per_event))
    if limit > model.span:  # each future may then become a history, with a copy of its context
        futures = min(futures, max(most.future_events // model.context, CPU_CHUNK.futures))
    rows = max(futures // samples, 1)
    return batching.of_like_lengths(histories.lengths, rows, most_events=most.history_events)


def draw_chunks(
    model: EventModel,
    cohort: Cohort,
    samples: int,
    limit: int,
    seed: int,
    with_closed_forms: bool = False,
    share: Share = list,
) -> Iterator[Chunk]:
    """Futures begin at the histories' `ends`, given the silence until then.

    A future has all the events in its window, and at most `limit`. `share` picks this process's
    chunks, and the draws do not depend on it.
    """
    if not len(cohort.histories):
        return
    cohort = cohort._replace(histories=in_sight(model, cohort.histories))
    look_back.warn_if_scope_is_bypassed(model, cohort.histories)
    futures_end = model.can_end or model.statistics.terminal_types
    if not cohort.has_windows and not futures_end:
        memory.require(samples * limit * EVENT_BYTES, "the futures", memory.FEWER_DRAWS)
    room = Room()
    for number, rows in share(list(enumerate(_plan(model, cohort.histories, samples, limit)))):
        generator = torch.Generator(model.device)
        generator.manual_seed(int(np.random.default_rng([seed, number]).integers(2**62)))
        spans = Spans(model, cohort.of(rows), samples, limit, with_closed_forms)
        futures = spans.draw(generator, room)
        cut_off = int((futures.lengths == limit).sum()) if cohort.has_windows else 0
        yield Chunk(rows, spans.cohort.as_stamped(futures), spans.closed_forms, cut_off)


def warn_cut_off(futures: int, limit: int) -> None:
    notes.warn(
        f"{futures:,} futures were cut off at {limit:,} events; "
        "the process may explode (`max_events`)"
    )


def roll_out(
    model: EventModel,
    histories: Sequences,
    samples: int,
    limit: int,
    windows: Array | None = None,
    seed: int = 0,
    share: Share = list,
) -> Iterator[tuple[Array, Futures]]:
    """The rows and futures of `draw_chunks`, for scores and plots. Questions use a `Forecaster`."""
    # The histories may stop before their data does, whose later level they must not see.
    histories = replace(histories, clock=histories.clock.foreseen_at(histories.until()))
    cohort = Cohort.within(histories, windows)
    cut_off = 0
    for chunk in draw_chunks(model, cohort, samples, limit, seed, share=share):
        cut_off += chunk.cut_off
        yield chunk.rows, chunk.futures
    if cut_off:
        warn_cut_off(cut_off, limit)
