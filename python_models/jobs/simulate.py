"""The job `simulate`."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from python_models import files
from python_models.clock.clock import Clock
from python_models.data import export, limits
from python_models.data.sequences import AMOUNT, Array, Sequences
from python_models.data.simulation import HawkesProcess
from python_models.data.statistics import EventStatistics
from python_models.errors import InputError
from python_models.events.base import EventModel, IntensityModel
from python_models.forecasting.rollout import roll_out, warn_cut_off
from python_models.jobs import running
from python_models.settings import check_count, check_seed, parse, read_config
from python_models.training import processes
from python_models.training.run import Trained, open_run

USUAL_EVENTS = 50
USUAL_MAX_EVENTS = 10_000  # of a sequence that goes on until a time


class _Events(NamedTuple):
    """Some events, of any sequences."""

    ids: Array
    times: Array
    types: Array
    amounts: Array | None = None


def _from_process(
    process: HawkesProcess, count: int, limit: int, until: float | None, seed: int
) -> Iterator[_Events]:
    now = torch.zeros(count, dtype=torch.float64)
    going_on = torch.ones(count, dtype=torch.bool)
    steps = process.events(count, torch.Generator().manual_seed(seed))
    for gaps, types in itertools.islice(steps, limit):
        now = now + gaps
        going_on = now <= (until or 1e300)  # a sequence that has died out is at infinity
        if not going_on.any():
            return
        ids = going_on.nonzero()[:, 0]
        yield _Events(ids.numpy(), now[going_on].numpy(), types[going_on].numpy())
    if until:
        warn_cut_off(int(going_on.sum()), limit)


def _first_events(model: EventModel, count: int, seed: int) -> _Events:
    """Each sequence begins at 0 as a training one did: with an opening, or with a first event."""
    shares = np.array(model.statistics.first_types)
    types = np.random.default_rng(seed).choice(len(shares), count, p=shares / shares.sum())
    amounts = None
    if isinstance(model, IntensityModel) and model.amounts is not None:
        generator = torch.Generator(model.device).manual_seed(seed)
        drawn = model.amounts.draw_first(torch.tensor(types, device=model.device), generator)
        amounts = drawn.cpu().numpy()
        if model.statistics.opens:  # an opening is no event, and has no amount
            amounts = np.zeros_like(amounts)
    return _Events(np.arange(count), np.zeros(count), types, amounts)


def _as_histories(first: _Events, statistics: EventStatistics) -> Sequences:
    """A sequence for each first event. Its features are missing, apart from its amount."""
    count = len(first.ids)
    features = None
    if first.amounts is not None:
        features = np.full((count, len(statistics.feature_mean)), np.nan)
        features[:, AMOUNT] = first.amounts
    return Sequences.from_lengths(
        first.times, first.types, np.ones(count), features=features, opens=statistics.opens
    )


def _from_model(
    run: Trained, count: int, limit: int, until: float | None, seed: int
) -> Iterator[_Events]:
    model = run.model
    first = _first_events(model, count, seed)
    if not model.statistics.opens:
        yield first
        limit -= 1
    if not limit:
        return
    clock = Clock(ageing=run.manifest.data.ageing)
    starts = _as_histories(first, model.statistics).on(clock, first.times)
    windows = None if until is None else np.full(count, float(until))
    for rows, futures in roll_out(model, starts, 1, limit, windows, seed):
        real = futures.real()
        ids = rows[real.numpy().nonzero()[0]]
        amounts = None if futures.amounts is None else futures.amounts[real].numpy()
        yield _Events(ids, futures.times[real].numpy(), futures.types[real].numpy(), amounts)


def _table(parts: Iterator[_Events], type_names: list[str]) -> pd.DataFrame:
    """The events by sequence. Each sequence's stay in the order in which they were drawn."""
    no_events = _Events(np.zeros(0, int), np.zeros(0), np.zeros(0, int))
    drawn = [no_events, *parts]
    ids = np.concatenate([part.ids for part in drawn])
    times = np.concatenate([part.times for part in drawn])
    types = np.concatenate([part.types for part in drawn])
    order = np.argsort(ids, kind="stable")
    names = pd.array(type_names, "str").take(types[order])
    table = pd.DataFrame({"id": ids[order], "time": times[order], "type": names})
    amounts = [part.amounts for part in drawn if part.amounts is not None]
    if amounts:
        table["amount"] = np.concatenate(amounts)[order]
    return table


@running.job
def simulate(
    run: str | Path | Trained | None = None,
    *,
    sequences: int = 500,
    events: int | None = None,
    until: float | None = None,
    config: str | Path | None = None,
    settings: Mapping[str, object] | None = None,
    max_events: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    device: str | None = None,
) -> pd.DataFrame:
    """Draws a log of events from a fitted run, or else from a Hawkes process.

    Each sequence has `events` events, or all up to the time `until`, unless the run has learned that
    it ends earlier. The Hawkes process has three types by default, and the rates

        rate_k(t) = base[k] + sum over earlier events j of jump[c_j][k] exp(-decay[k] (t - t_j))

    Args:
        run: A run of an event model, or its folder. Without it, the Hawkes process is used.
        sequences: How many sequences to draw.
        events: The events in each sequence (50).
        until: In place of `events`, the time at which every sequence stops. They all start at 0.
        config: A TOML or JSON file of settings.
        settings: The process's `base` `[K]`, `jump` `[K, K]` and `decay` (a number, or `[K]`); or
            the run's sampling settings. They override `config`.
        max_events: With `until`, where a sequence is cut off (10,000).
        seed: The seed of the random draws.
        out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file to write the log to.
        overwrite: Replaces that file.
        device: Where a run's model goes: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.

    Returns:
        A row for each event, by sequence and time, with the columns `id`, `time` and `type`.
        A run that was fitted with amounts adds `amount`.

    Raises:
        InputError: The run is of a series model, `out` is taken, or an argument cannot be used.

    Examples:
        >>> log = models.simulate(sequences=3, events=4)
        >>> list(log.columns), len(log)
        (['id', 'time', 'type'], 12)

        Without jumps it is a Poisson process, here of 2 events per unit of time:

        >>> poisson = {"base": [2.0], "jump": [[0.0]]}
        >>> log = models.simulate(sequences=100, until=50, settings=poisson)
        >>> round(len(log) / (100 * 50))
        2
    """
    if out is not None:
        export.check_target(files.path_of(out), overwrite)
    if until is not None and (events is not None or not 0 < until < math.inf):
        raise InputError(f"`until` must be a time above 0, and goes without `events`; got {until}")
    check_count("sequences", sequences, 1, limits.MAX_EVENTS)
    most_each = limits.MAX_EVENTS // sequences
    if until:
        limit = USUAL_MAX_EVENTS if max_events is None else max_events
        check_count("max_events", limit, 1, most_each)
    else:
        limit = USUAL_EVENTS if events is None else events
        check_count("events", limit, 1, most_each)
    check_seed(seed)
    values = read_config(config) if config else {}
    values.update(settings or {})
    if run is None:
        process = parse(HawkesProcess, values)
        names = [str(k) for k in range(len(process.base))]
        parts = _from_process(process, sequences, limit, until, seed)
    else:
        opened = open_run(run, processes.start(device), values)
        if not isinstance(opened.model, EventModel):
            raise InputError(f"{opened.name} is a series model, which draws no events")
        names = opened.manifest.data.vocabulary["types"]
        parts = _from_model(opened, sequences, limit, until, seed)
    frame = _table(parts, names)
    if out is not None:
        processes.on_first(lambda: export.write(frame, files.path_of(out)))
    return frame
