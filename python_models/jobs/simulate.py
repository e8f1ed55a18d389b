"""The job `simulate`."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from python_models import files
from python_models.data import export, limits
from python_models.data.sequences import Array, Sequences
from python_models.data.simulation import HawkesProcess
from python_models.errors import InputError
from python_models.events.base import EventModel
from python_models.forecasting.rollout import roll_out, warn_cut_off
from python_models.settings import check_count, parse, read_config
from python_models.training import processes
from python_models.training.run import Trained, open_run
from tppkernels.ops.runtime import checks

Events = Iterator[tuple[Array, Array, Array]]  # sequence numbers, times and types


def _from_process(
    process: HawkesProcess, count: int, limit: int, until: float | None, seed: int
) -> Events:
    now, live = torch.zeros(count, dtype=torch.float64), torch.ones(count, dtype=torch.bool)
    for gaps, types in itertools.islice(
        process.events(count, torch.Generator().manual_seed(seed)), limit
    ):
        now = now + gaps
        live = now <= (until or 1e300)
        if not live.any():
            return
        yield live.nonzero()[:, 0].numpy(), now[live].numpy(), types[live].numpy()
    if until:
        warn_cut_off(int(live.sum()), limit)


def _from_model(
    model: EventModel, count: int, limit: int, until: float | None, seed: int
) -> Events:
    """A model has no law for a first event, so each sequence opens at 0 as a training one did."""
    shares = np.array(model.statistics.first_types)
    types = np.random.default_rng(seed).choice(len(shares), count, p=shares / shares.sum())
    yield np.arange(count), np.zeros(count), types
    starts = Sequences.from_lengths(np.zeros(count), types, np.ones(count))
    windows = None if until is None else np.full(count, float(until))
    for rows, futures in roll_out(model, starts, 1, limit - 1, windows, seed) if limit > 1 else ():
        real = checks.present(futures.lengths, futures.times.shape[2])
        yield (
            rows[real.numpy().nonzero()[0]],
            futures.times[real].numpy(),
            futures.types[real].numpy(),
        )


def simulate(
    run: str | Path | Trained | None = None,
    *,
    sequences: int = 500,
    events: int | None = None,
    until: float | None = None,
    config: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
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
    name, limit, usual = ("max_events", max_events, 10_000) if until else ("events", events, 50)
    limit = usual if limit is None else limit
    check_count("sequences", sequences, 1, limits.MAX_EVENTS)
    check_count(name, limit, 1, limits.MAX_EVENTS // sequences)
    check_count("seed", seed, 0, 2**63 - 1)
    values = {**(read_config(config) if config else {}), **(settings or {})}
    if run is None:
        process = parse(HawkesProcess, values)
        names = [str(k) for k in range(len(process.base))]
        parts = _from_process(process, sequences, limit, until, seed)
    else:
        opened = open_run(run, processes.start(device), values)
        if not isinstance(opened.model, EventModel):
            raise InputError(f"{opened.name} is a series model, which draws no events")
        names = opened.manifest.data.vocabulary["types"]
        parts = _from_model(opened.model, sequences, limit, until, seed)
    nothing = np.zeros(0, int), np.zeros(0), np.zeros(0, int)
    ids, times, types = (np.concatenate(x) for x in zip(nothing, *parts, strict=True))
    order = np.argsort(ids, kind="stable")
    frame = pd.DataFrame(
        {"id": ids[order], "time": times[order], "type": pd.array(names, "str").take(types[order])}
    )
    if out is not None:
        processes.on_first(lambda: export.write(frame, files.path_of(out)))
    return frame
