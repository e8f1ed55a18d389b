"""The job `forecast`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch

from python_models.data.durations import Length
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.data.statistics import EventStatistics
from python_models.errors import InputError
from python_models.forecasting import series, tables
from python_models.forecasting.blocks import BLOCK_SEQUENCES
from python_models.forecasting.cohort import Cohort
from python_models.forecasting.decoders import COST_IN_GAPS, Forecast, decode
from python_models.forecasting.forecaster import Drawn, Forecaster
from python_models.forecasting.futures import Futures
from python_models.forecasting.request import Request
from python_models.jobs import keywords, questions, running, small_jobs
from python_models.jobs.output import Output
from python_models.jobs.reader import RunReader
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run

BLOCK_CELLS = 2**23  # about the most that a block's table has
USUAL_EVENTS = 64  # a guess at the events in a window
RAW_COLUMNS = 4  # about those of a table of futures


class _Rows(NamedTuple):
    """The answer for some sequences, and its totals as means over their futures."""

    table: pd.DataFrame
    events: float
    amount: float


def _on_ticks(decoded: Forecast, cohort: Cohort) -> Forecast:
    """Puts the forecast on the log's ticks, by treating it as each history's only future."""
    lengths = decoded.lengths[:, None]
    future = Futures(
        decoded.times[:, None], decoded.types[:, None], lengths, torch.ones_like(lengths)
    )
    future = cohort.on_ticks(future)
    return Forecast(future.times[:, 0], future.types[:, 0], future.lengths[:, 0])


@dataclass(frozen=True)
class _Question:
    statistics: EventStatistics
    request: Request
    raw: bool
    level: float
    original_dtypes: bool
    device: torch.device  # on which the futures become one forecast

    @property
    def block_size(self) -> int:
        columns_of_futures = RAW_COLUMNS * self.request.samples
        cells_per_event = columns_of_futures if self.raw else self.statistics.num_types
        cells = (self.request.events or USUAL_EVENTS) * cells_per_event
        return min(max(BLOCK_CELLS // cells, 1), BLOCK_SEQUENCES)

    def _table(self, drawn: Drawn) -> pd.DataFrame:
        writer = tables.ColumnWriter(drawn.block.data, self.original_dtypes)
        histories = drawn.cohort.histories
        futures = drawn.futures
        if self.raw:
            return tables.samples_table(writer, histories, futures)
        futures = futures.to(self.device)
        request = self.request
        cost = COST_IN_GAPS * self.statistics.mean_gap
        decoded = decode(futures, request.decoder, request.events, cost, self.statistics.num_types)
        steps = None if request.decoder == "free" else request.events
        decoded = _on_ticks(decoded.on_cpu(), drawn.cohort)
        return tables.forecast_table(writer, histories, futures, decoded, self.level, steps)

    def answer(self, drawn: Drawn) -> _Rows:
        futures = drawn.futures
        amounts = futures.mean_amounts
        amount = 0.0 if amounts is None else float((amounts * futures.real()).sum())
        samples = self.request.samples
        return _Rows(self._table(drawn), int(futures.lengths.sum()) / samples, amount / samples)


def _forecast_events(
    forecaster: Forecaster, question: _Question, data: EventData, output: Output, progress: bool
) -> pd.DataFrame:
    events = amount = 0.0
    label = "forecast" if progress else None
    with output:
        for parts in forecaster.answers(data, question.answer, label, question.block_size):
            output.add_in_order([part.table for part in parts])
            events += sum(part.events for part in parts)
            amount += sum(part.amount for part in parts)
    forecaster.doubts.warn(events)
    amount_total = {"amount_total": amount} if data.has_amounts else {}
    return output.table(**data.now_attrs(), expected_total=events, **amount_total)


@running.job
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
    output = Output(out, overwrite, keep)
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
        running.note_if_compiling(small_jobs.of_forecast(opened.model, drawn))
    forecaster = Forecaster(
        opened.model,
        questions.pace_of(opened, dataset, period).pace,
        period,
        samples=request.samples,
        seed=request.seed,
        max_events=request.events or request.max_events,
    )
    question = _Question(
        opened.model.statistics,
        request,
        raw=raw,
        level=level,
        original_dtypes=original_dtypes,
        device=opened.model.device,
    )
    return _forecast_events(forecaster, question, dataset, output, progress)
