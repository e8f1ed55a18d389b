"""The job `remaining`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from python_models import notes, text
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.data.sequences import Array
from python_models.errors import InputError
from python_models.forecasting.forecaster import FEWEST_EVENTS, FEWEST_SAMPLES, Drawn, Forecaster
from python_models.forecasting.remaining import Closings
from python_models.forecasting.rollout import roll_out
from python_models.forecasting.tables import Cells, ColumnWriter
from python_models.jobs import keywords, questions, running
from python_models.jobs.expect import check_draws
from python_models.jobs.output import Output
from python_models.jobs.reader import RunReader
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run

# A few futures are drawn first, to see how many events a future needs.
PILOT_SEQUENCES = 32
PILOT_SAMPLES = 4
PILOT_HEADROOM = 4  # a future may have this many times the events in which most of those finish
LOWEST_LIMIT = 48  # of events
FAR = 5  # times the log's span
FEW_UNFINISHED = 0.03  # of the futures, which hardly moves an answer


@dataclass(frozen=True)
class _Totals:
    """Sums over sequences."""

    unfinished: float = 0.0  # the share of each one's futures
    doubtful: int = 0  # sequences with more than a few unfinished futures, or with an empty cell
    far: int = 0  # sequences whose interval reaches far beyond the log's span

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(**{name: x + getattr(other, name) for name, x in vars(self).items()})


def _table(data: EventData, owners: Array, closings: Closings, level: float) -> pd.DataFrame:
    writer = ColumnWriter(data)
    columns: dict[str, Cells] = {"id": writer.ids(owners)}
    for name, share in {"median": 0.5, "low": (1 - level) / 2, "high": (1 + level) / 2}.items():
        times = closings.quantile(share)
        columns[name] = np.where(np.isfinite(times), times, np.nan)
    terminal = data.sequences.terminal
    chances = closings.chances(terminal)
    finished = chances.sum(1)
    for kind, chance in zip(terminal, chances.T, strict=True):
        columns[f"p({data.type_names[kind]})"] = chance / np.where(finished > 0, finished, np.nan)
    return writer.table(columns, owners, ["id"])


def _empty_table(data: EventData, level: float) -> pd.DataFrame:
    no_futures = np.zeros((0, 1))
    return _table(data, np.zeros(0, np.int64), Closings(no_futures, no_futures), level)


def _rows_and_totals(drawn: Drawn, level: float, far: float) -> tuple[pd.DataFrame, _Totals]:
    histories = drawn.cohort.histories
    closings = Closings.of(histories, drawn.futures)
    rows = _table(drawn.block.data, histories.owners, closings, level)
    is_doubtful = (closings.unfinished > FEW_UNFINISHED) | rows["high"].isna()
    return rows, _Totals(
        unfinished=float(closings.unfinished.sum()),
        doubtful=int(is_doubtful.sum()),
        far=int((rows["high"] > far).sum()),
    )


def _usual_limit(forecaster: Forecaster, data: EventData) -> int:
    """The default `max_events`: enough for futures that finish, so that the others cost little."""
    histories = forecaster.period.cohort(data, forecaster.pace).histories
    if not len(histories):
        return LOWEST_LIMIT
    pilot = histories[np.linspace(0, len(histories) - 1, PILOT_SEQUENCES).astype(np.int64)]
    for limit in (LOWEST_LIMIT, FEWEST_EVENTS):
        drawn = roll_out(forecaster.model, pilot, PILOT_SAMPLES, limit, seed=forecaster.seed)
        lengths = np.concatenate([futures.lengths.flatten() for _, futures in drawn])
        is_cut_off = lengths == limit
        if is_cut_off.mean() <= FEW_UNFINISHED:
            break
    if is_cut_off.mean() > 0.5:
        raise InputError(
            f"most futures reach no terminal event within {FEWEST_EVENTS:,} events, so the time "
            "that remains cannot be told. For the chance of one in a `window`, use expect with "
            "`by='type'`. To draw the futures anyway, pass `max_events`."
        )
    needed = np.quantile(lengths[~is_cut_off], 0.95)
    return int(np.clip(PILOT_HEADROOM * needed, LOWEST_LIMIT, FEWEST_EVENTS))


def _far(run: Trained, data: EventData) -> float:
    """A remaining time for which neither the run's data nor this one gives any ground."""
    return FAR * max(run.manifest.data.span or 0, np.ptp(data.sequences.times))


def _warn_of_gaps(data: EventData, total: _Totals, limit: int) -> None:
    if empty := int((data.sequences.lengths == 0).sum()):
        notes.warn(
            f"no forecast for {text.counted(empty, 'sequences')} without an event or a start"
        )
    if total.far:
        notes.warn(
            f"for {text.counted(total.far, 'sequences')}, `high` is over {FAR} times the log's whole "
            "span. The model lets their rate fade, so those times say only 'not soon'. Check it with "
            "a backtest, or try another `model`"
        )
    if total.doubtful:
        notes.warn(
            f"in {text.counted(total.doubtful, 'sequences')}, some futures fall silent or reach no "
            f"terminal event within {limit:,} events (`max_events`). They count as the slowest, a "
            "time that falls among them is left empty, and the chances are of the other futures"
        )


@running.job
@memory.advising(memory.FEWER_DRAWS)
def remaining(
    run: str | Path | Trained,
    data: Source | None = None,
    *,
    now: object = None,
    level: float = 0.8,
    samples: int | None = None,
    max_events: int | None = None,
    seed: int = 0,
    sampling: Mapping[str, object] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    keep: bool | int = True,
    device: str | None = None,
    progress: bool = False,
    **read: object,
) -> pd.DataFrame:
    """How long each open case will still take, and how it will end.

    Args:
        run: A run that was fitted with `terminal`, or its folder.
        data: The histories. By default, the data that the run was fitted on.
        now: From when the time is counted, given the silence so far: a time, or `"own"` for each
            sequence's last event. By default, the data's end of observation.
        level: The least share of futures inside each interval.
        samples: The futures drawn for each open sequence. By default, 128.
        max_events: Where a future is cut off. By default, well above what a few trial futures
            need, and at most 2,000.
        seed: The seed of the random draws.
        sampling: Overrides the model's sampling settings.
        out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file, written as the rows come.
        overwrite: Replaces that file.
        keep: Whether to return the rows too, or how many of the first.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows progress on standard error.
        **read: Overrides how the run reads data, with the keywords of `fit`.

    Returns:
        A row for each sequence that has had no terminal event. It has the id, the `median` time
        from now to that event in the data's unit, an interval from `low` to `high`, and the chance
        `p(NAME)` of each terminal type. The table's `attrs` has the `time_unit`, and the share of
        futures that are `unfinished`: they reach no terminal event, and count as the slowest.

    Raises:
        InputError: The run has no `terminal`, most futures never reach one, the data is not like
            the run's, or an argument cannot be used.

    Examples:
        Of 400 tickets, 2 are still open. The others took 10 days on average:

        >>> days = np.random.default_rng(0).exponential(10, 398)
        >>> opened = pd.DataFrame({"id": range(400), "time": 0.0, "type": "opened"})
        >>> solved = pd.DataFrame({"id": range(398), "time": days, "type": "solved"})
        >>> run = models.fit(pd.concat([opened, solved]), model="hawkes", terminal="solved")
        >>> models.remaining(run)[["id", "p(solved)"]]
            id  p(solved)
        0  398        1.0
        1  399        1.0
    """
    keywords.check_keywords(remaining, read)
    check_draws(samples, level, seed, max_events)
    target = processes.start(device)
    output = Output(out, overwrite, keep)
    opened = open_run(run, target, sampling)
    output.check_apart_from(opened.manifest.data.source if data is None else data)
    reader = RunReader.of(opened, read)
    dataset = reader.events(data, "remaining")
    if not dataset.sequences.terminal:
        raise InputError(
            f"{opened.name} does not know which types end a sequence. Fit it with `terminal`, "
            f"naming some of {dataset.type_names[:40]}."
        )
    dataset = questions.as_of(reader, dataset, now)
    period = questions.period_of(reader, dataset, window=None, until=None)
    questions.note_limits(opened, dataset)
    forecaster = Forecaster(
        opened.model,
        questions.pace_of(opened, dataset, period).pace,
        replace(period, only_open=True),
        samples=samples or FEWEST_SAMPLES,
        seed=seed,
    )
    limit = max_events or _usual_limit(forecaster, dataset)
    forecaster = replace(forecaster, max_events=limit)
    answer = functools.partial(_rows_and_totals, level=level, far=_far(opened, dataset))
    total = _Totals()
    with output:
        for parts in forecaster.answers(dataset, answer, "remaining" if progress else None):
            output.add_in_order([rows for rows, _ in parts])
            total = sum((totals for _, totals in parts), start=total)
        if not output.rows:
            output.add(_empty_table(dataset, level))
    _warn_of_gaps(dataset, total, limit)
    return output.table(
        **dataset.now_attrs(),
        level=level,
        samples=forecaster.samples,
        time_unit=dataset.time_style.unit,
        unfinished=total.unfinished / max(output.rows, 1),
    )
