"""The job `totals`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from python_models import files, notes
from python_models.data.durations import Length
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.forecasting import totals_table
from python_models.forecasting.forecaster import usual_samples
from python_models.forecasting.newcomers import Newcomers
from python_models.forecasting.period import Period, after_last_ticks
from python_models.forecasting.schedule import Schedule
from python_models.forecasting.tables import Cells, ColumnWriter
from python_models.forecasting.totals import Grid, sums_of_new, sums_of_old
from python_models.forecasting.totals_table import Totals
from python_models.jobs import data as datasets
from python_models.jobs import keywords, questions, running
from python_models.jobs.expect import check_draws
from python_models.jobs.grouping import Groups, groups_of
from python_models.jobs.output import Output
from python_models.jobs.reader import RunReader
from python_models.pace.arrivals import fit_arrivals
from python_models.pace.common_clock import has_common_clock, watched_span
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ENOUGH_SAMPLES = 256  # a sum over sequences needs fewer than each of them does
MOST_DRAWN_CELLS = 2**25  # rows times futures
LATE = 0.5  # of the training data's span, before its end
MANY_LATE = 0.1  # of the sequences
PICTURES = (".png", ".svg", ".pdf")


def _check_plot(plot: object, overwrite: bool) -> None:
    if not isinstance(plot, str | Path):
        if plot is not None and not hasattr(plot, "stairs"):
            raise InputError(f"`plot` must be a file or matplotlib's Axes, got {plot!r}")
        return
    path = files.path_of(plot)
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: the name of a `plot` must end in one of {', '.join(PICTURES)}")
    processes.on_first(lambda: files.check_free(path, overwrite))


def _schedule(data: EventData, period: Period, every: Length | None) -> tuple[Schedule, float]:
    """From the earliest now; and the latest end of a forecast."""
    whole = data.sequences
    nows = after_last_ticks(whole[np.flatnonzero(whole.lengths)]).now()
    if np.ptp(nows):
        notes.remark("sequences end at different times, so each counts only from its own end on")
    if not has_common_clock(data) or (whole.ends is None and len(whole) > 1):
        notes.warn(
            "the sequences share no clock, so the totals have neither new sequences nor drift. If "
            "all were watched until the data ends, fit with `end_time='log'`"
        )
    stop = float(np.nanmax(period.stops(data)))
    return Schedule.of(data, every, float(nows.min()), stop), stop


def _warn_of_late_beginning(run: Trained, data: EventData) -> None:
    stored = run.manifest.data
    first = watched_span(data.sequences).first
    if stored.end and stored.span and stored.end - LATE * stored.span < first < stored.end:
        notes.warn(
            f"this data begins only at {data.time_style.show(first)}. If it is the end of a longer log, "
            "old sequences pass for new ones: give all of it"
        )


def _warn_of_hidden_newcomers(data: EventData) -> None:
    """If some sequence has no event, all were listed beforehand, and none can be hidden."""
    whole = data.sequences
    if not whole.opens or whole.lengths.min() < 2 or np.ptp(whole.times[whole.starts]):
        return
    span = watched_span(whole)
    begins_late = whole.times[whole.starts + 1] > span.last - span.length / 2
    if begins_late.mean() > MANY_LATE:
        notes.warn(
            "all sequences count as watched from one start, so the totals have no new ones. But "
            f"{begins_late.mean():.0%} had their first event in the log's second half. If those began "
            "later, give each its own start, in `start_time` or in `observed` with the id column"
        )


def _grid(
    data: EventData, schedule: Schedule, stop: float, groups: Groups | None, samples: int
) -> Grid:
    edges = schedule.until(stop)
    grid = Grid.of(data, edges)
    if groups is not None:
        grid = Grid.of(data, edges, len(groups.labels), groups.segments)
    if grid.size * samples > MOST_DRAWN_CELLS:
        raise InputError(
            f"{grid.size:,} rows of {samples:,} futures are past the limit of {MOST_DRAWN_CELLS:,} in "
            "all. Pass a longer `every`, or fewer `samples`."
        )
    return grid


def _table(data: EventData, grid: Grid, groups: Groups | None, totals: Totals) -> pd.DataFrame:
    writer = ColumnWriter(data)
    periods, group_numbers = np.divmod(np.arange(grid.size), grid.groups)
    numbers = totals.columns(data.has_amounts)
    columns: dict[str, Cells] = {
        "start": writer.times(grid.edges[periods]),
        "end": writer.times(grid.edges[periods + 1]),
    }
    if groups is not None:
        is_free = groups.column not in (*columns, *numbers)
        name = groups.column if is_free else "group"
        columns[name] = groups.labels[group_numbers].reset_index(drop=True)
    return pd.DataFrame(columns | numbers)


def _attrs(whole_window: Totals, with_amounts: bool) -> dict[str, float]:
    """Under the table's own names, and those that `expect` has for the same."""
    attrs = {name: x.item() for name, x in whole_window.columns(with_amounts).items()}
    aliases = {"expected_total": "expected", "total_low": "low", "total_high": "high"}
    if with_amounts:
        aliases |= {"amount_total": "amount"}
        aliases |= {"amount_total_low": "amount_low", "amount_total_high": "amount_high"}
    return attrs | {alias: attrs[name] for alias, name in aliases.items()}


@running.job
@memory.advising(memory.FEWER_DRAWS)
def totals(
    run: str | Path | Trained,
    data: Source | None = None,
    *,
    window: Length | None = None,
    until: object = None,
    every: Length | None = None,
    by: str | None = None,
    now: object = None,
    level: float = 0.8,
    samples: int | None = None,
    max_events: int | None = None,
    seed: int = 0,
    sampling: Mapping[str, object] | None = None,
    out: str | Path | None = None,
    plot: "str | Path | Axes | None" = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    **read: object,
) -> pd.DataFrame:
    """How many events all sequences together will have, period by period, new sequences included.

    Args:
        run: A run, or its folder.
        data: The log so far. By default, the data that the run was fitted on. Newer data moves the
            level on.
        window: How far ahead, from now: a number in the data's unit, or text like `"90d"`.
        until: Or the time or date at which the forecast ends.
        every: The periods. `"hour"`, `"day"`, `"week"`, `"month"`, `"quarter"` and `"year"` are those
            of the calendar, and a duration such as `"7d"` counts from now. By default, there is one.
        by: `"type"` gives a row for each period and type. Any other column of the data, such as a
            region, gives one for each of its values.
        now: When the forecast begins, given the silence so far. By default, the data's end of
            observation.
        level: The least share of futures inside each interval.
        samples: The futures drawn for each sequence: 128, or 256 for a small log.
        max_events: Where a future is cut off. By default, far above what the histories suggest.
        seed: The seed of the random draws.
        sampling: Overrides the model's sampling settings.
        out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file to write.
        plot: A `.png`, `.svg` or `.pdf` file, or matplotlib's `Axes`, on which to draw the history, the
            forecast and its band.
        overwrite: Replaces those files.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows progress on standard error.
        **read: Overrides how the run reads data, with the keywords of `fit`. Other `covariates` are
            a scenario.

    Returns:
        A row for each period from its `start` to its `end`, with the `expected` number of events, its
        `median`, its interval from `low` to `high`, and how many are expected `from_new` sequences.
        With an amount, also `amount`, `amount_low`, `amount_high` and `amount_from_new`. The table's
        `attrs` has the same for the whole window.

    Raises:
        InputError: The data is not like the run's, its covariates end too early, or an argument cannot
            be used.

    Examples:
        Twenty sequences at a rate of 1:

        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes", end_time="log")
        >>> table = models.totals(run, window=4, every=2)
        >>> table[["start", "end", "expected"]].round({"expected": -1})
           start  end  expected
        0      9   11      40.0
        1     11   13      40.0
    """
    keywords.check_keywords(totals, read)
    if (window is None) == (until is None):
        raise InputError("pass either `window` or `until`, as in `window='90d'`")
    check_draws(samples, level, seed, max_events)
    target = processes.start(device)
    output = Output(out, overwrite, keep=True)
    _check_plot(plot, overwrite)
    opened = open_run(run, target, sampling)
    output.check_apart_from(opened.manifest.data.source if data is None else data)
    reader = RunReader.of(opened, read)
    data = None if data is None else datasets.checked(data)  # `by` may read it again
    dataset = questions.as_of(reader, reader.events(data, "totals"), now)
    period = questions.period_of(reader, dataset, window, until)
    questions.note_limits(opened, dataset)
    _warn_of_late_beginning(opened, dataset)
    _warn_of_hidden_newcomers(dataset)
    schedule, stop = _schedule(dataset, period, every)
    groups = groups_of(by, reader, data, dataset)
    samples = samples or min(usual_samples(opened.model, dataset, period), ENOUGH_SAMPLES)
    grid = _grid(dataset, schedule, stop, groups, samples)
    forecaster = questions.window_forecaster(opened, dataset, period, samples, seed, max_events)
    arrivals = fit_arrivals(dataset, opened.manifest.data.pace, reader.reader.options)
    newcomers = Newcomers.until(stop, dataset, arrivals, samples, seed)

    with output:
        old = sums_of_old(forecaster, dataset, grid, "totals" if progress else None)
        new = sums_of_new(forecaster, newcomers, grid)
        forecaster.doubts.warn(old.expected.sum())

        by_cell = totals_table.by_cell(old, new, grid, forecaster.paths, level)
        output.add(_table(dataset, grid, groups, by_cell))
    if plot is not None:
        from python_models.reporting import totals as plots  # matplotlib is slow to import

        labels = None if groups is None else groups.labels
        processes.on_first(lambda: plots.draw(plot, schedule, grid, by_cell.counts, labels, level))
    attrs = _attrs(
        totals_table.in_all(old, new, grid, forecaster.paths, level), dataset.has_amounts
    )
    return output.table(**dataset.now_attrs(), level=level, samples=samples, **attrs)
