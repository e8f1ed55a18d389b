"""The job `forecast`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from python_models.data.durations import Length
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.forecasting import series, stamps, tables
from python_models.forecasting.decoders import COST_IN_GAPS, Forecast, decode
from python_models.forecasting.futures import Futures
from python_models.forecasting.period import Cohort, Period, Tally
from python_models.forecasting.request import Request
from python_models.forecasting.rollout import roll_out
from python_models.jobs import blocks, gpu, keywords, questions, small_jobs
from python_models.jobs import data as datasets
from python_models.jobs.reader import RunReader
from python_models.progress import Meter
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run

BLOCK_CELLS = 2**23  # about the most that a block's table has
USUAL_EVENTS = 64  # a guess at the events in a window
RAW_COLUMNS = 4  # about those of a table of futures


def _on_ticks(decoded: Forecast, cohort: Cohort) -> Forecast:
    """Puts the forecast on the log's ticks, by treating it as each history's only future."""
    windows = np.full(len(decoded.times), np.inf) if cohort.durations is None else cohort.durations
    lengths = decoded.lengths[:, None]
    future = Futures(
        decoded.times[:, None], decoded.types[:, None], lengths, torch.ones_like(lengths)
    )
    future = stamps.on_ticks(future, cohort.histories, windows)
    return Forecast(future.times[:, 0], future.types[:, 0], future.lengths[:, 0])


@dataclass(frozen=True)
class _Question:
    run: Trained
    period: Period
    request: Request
    raw: bool
    level: float
    original_dtypes: bool

    @property
    def block_size(self) -> int:
        if self.raw:
            cells_per_event = RAW_COLUMNS * self.request.samples
        else:
            cells_per_event = self.run.model.statistics.num_types
        cells = (self.request.events or USUAL_EVENTS) * cells_per_event
        return min(max(BLOCK_CELLS // cells, 1), blocks.BLOCK_SEQUENCES)

    def _table(self, writer: tables.TableWriter, cohort: Cohort, futures: Futures) -> pd.DataFrame:
        if self.raw:
            return tables.samples_table(writer, cohort.histories, futures)
        request = self.request
        statistics = self.run.model.statistics
        cost = COST_IN_GAPS * statistics.mean_gap
        decoded = decode(futures, request.decoder, request.events, cost, statistics.num_types)
        steps = None if request.decoder == "free" else request.events
        decoded = _on_ticks(decoded, cohort)
        return tables.forecast_table(writer, cohort.histories, futures, decoded, self.level, steps)

    def answer(self, block: blocks.Block, meter: Meter) -> tuple[pd.DataFrame | None, Tally]:
        request = self.request
        cohort = self.period.cohort(block.data, datasets.calendar_of(self.run.manifest, block.data))
        writer = tables.TableWriter(block.data, self.original_dtypes)
        tally = Tally.of(cohort)
        parts = []
        for rows, futures in roll_out(
            self.run.model,
            cohort.histories,
            request.samples,
            request.events or request.max_events,
            cohort.durations,
            block.seed(request.seed),
            on_cut_off=tally.count_cut_off,
        ):
            tally.expected += int(futures.lengths.sum()) / request.samples
            if futures.mean_amounts is not None:
                amounts = futures.mean_amounts * futures.real()
                tally.amount += float(amounts.sum()) / request.samples
            parts.append(self._table(writer, cohort.of(rows), futures))
            meter.advance(len(rows))
        table = tables.in_order(parts) if parts else None
        return table, tally


def _forecast_events(
    question: _Question, data: EventData, output: blocks.Output, progress: bool
) -> pd.DataFrame:
    total = Tally()
    label = "forecast" if progress else None
    with output:
        for table, tally in blocks.answered(data, question.answer, label, question.block_size):
            total.add(tally)
            if table is not None:
                output.add(table)
    total.warn(len(data.sequences))
    amount = {"amount_total": total.amount} if data.has_amounts else {}
    return output.table(now=data.observed_until(), expected_total=total.expected, **amount)


@gpu.job
@memory.advising(memory.FEWER_DRAWS)
def forecast(
    run: str | Path | Trained,
    data: Source | None = None,
    *,
    events: int | None = None,
    until: object = None,
    window: Length | None = None,
    now: object = None,
    samples: int | None = None,
    decoder: str | None = None,
    raw: bool = False,
    level: float = 0.8,
    max_events: int | None = None,
    seed: int = 0,
    sampling: Mapping[str, object] | None = None,
    original_dtypes: bool = False,
    out: str | Path | None = None,
    overwrite: bool = False,
    keep: bool | int = True,
    device: str | None = None,
    progress: bool = False,
    **read: object,
) -> pd.DataFrame:
    """What follows each sequence, event by event. A series run forecasts its own horizon.

    Args:
        run: A run, or its folder.
        data: The histories. By default, the data that the run was fitted on.
        events: Forecasts this many events, or the first rows of a series' horizon.
        until: Or all events before this time or date.
        window: Or all events within this duration: a number in the data's unit, or text like `"30d"`.
        now: When the forecast begins, given the silence so far: a time, or `"own"` for each
            sequence's last event. By default, the data's end of observation.
        samples: The futures drawn for each sequence (128).
        decoder: From the futures to one forecast: `consensus` (the default), `free` or `mean`.
        raw: Returns every future that was drawn, in place of one forecast.
        level: The share of futures inside each interval.
        max_events: Where a future in a window is cut off (2,000).
        seed: The seed of the random draws.
        sampling: Overrides the model's sampling settings.
        original_dtypes: Gives ids, types and times the data's own dtypes, as `Run.forecast` does.
            Without it, ids and types are text.
        out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file, written as the rows come.
        overwrite: Replaces that file.
        keep: Whether to return the rows too, or how many of the first.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows progress on standard error.
        **read: Overrides how the run reads data, with the keywords of `fit`.

    Returns:
        A row for each event, with the id, `step`, time and type, `time_low` and `time_high`, `p(NAME)`
        for each type, the `chance` of reaching the step, and the mean amount if the run has one.
        Its `attrs` has `now`, `rows`, the `expected_total` of events, and their `amount_total`.

    Raises:
        InputError: The data is not like the run's, or an argument cannot be used.

    Examples:
        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> table = models.forecast(run, events=2, samples=16)
        >>> table[["id", "step", "chance"]].head(4)
          id  step  chance
        0  0     1     1.0
        1  0     2     1.0
        2  1     1     1.0
        3  1     2     1.0
        >>> bool((table["time"] >= 9).all())  # each sequence's last event was at 9
        True
    """
    keywords.check_keywords(forecast, read)
    questions.check_level(level)
    request = Request.of(
        events=events, samples=samples, decoder=decoder, seed=seed, max_events=max_events
    )
    target = processes.start(device)
    output = blocks.Output(out, overwrite, keep)
    opened = open_run(run, target, sampling)
    output.check_apart_from(opened.manifest.data.source if data is None else data)
    reader = RunReader.of(opened, read)
    dataset = reader.histories(data)
    if not isinstance(dataset, EventData):
        if raw or any(x is not None for x in (until, window, now, samples, decoder)):
            raise InputError(
                "a series forecast takes no `until`, `window`, `now`, `samples`, `decoder` or `raw`"
            )
        with output:
            output.add(series.forecast_table(opened.model, dataset, events, original_dtypes))
        return output.table()
    if sum(x is not None for x in (events, until, window)) != 1:
        raise InputError("pass one of `events`, `until` and `window`")
    dataset = questions.as_of(reader, dataset, now)
    period = questions.period_of(reader, dataset, window, until)
    questions.note_limits(opened, dataset)
    if events is not None:
        drawn = len(dataset.sequences) * request.samples * events
        gpu.note_if_compiling(small_jobs.of_forecast(opened.model, drawn))
    question = _Question(
        opened, period, request, raw=raw, level=level, original_dtypes=original_dtypes
    )
    return _forecast_events(question, dataset, output, progress)
