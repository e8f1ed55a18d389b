"""The job `expect`."""

import functools
import math
import numbers
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from python_models.data.durations import Length
from python_models.data.formats.source import Source
from python_models.data.time_style import UNITS, YEAR, TimeStyle
from python_models.errors import InputError
from python_models.forecasting import tables
from python_models.forecasting.forecaster import MOST_EVENTS, Drawn, usual_samples
from python_models.forecasting.request import MAX_SAMPLES
from python_models.forecasting.spread import central
from python_models.forecasting.window_total import WindowTotal
from python_models.jobs import keywords, questions, running
from python_models.jobs.output import Output
from python_models.jobs.reader import RunReader
from python_models.settings import check_count, check_seed
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run

HIGHEST_DISCOUNT = 1  # a higher one is more likely meant in percent


def _attrs(total: WindowTotal, level: float, with_amounts: bool) -> dict[str, float | None]:
    drawn = total.drawn()
    low, high = central(drawn.counts, level, 0)
    totals = {
        "sequences": total.sequences,
        "expected_alive": None if math.isnan(total.alive) else total.alive,
        "expected_active": total.active,
        "expected_total": total.expected,
        "total_low": int(low),
        "total_high": int(high),
    }
    if not with_amounts or drawn.amounts is None:
        return totals
    low, high = central(drawn.amounts, level, 0)
    return totals | {
        "amount_total": total.amount,
        "amount_total_low": float(low),
        "amount_total_high": float(high),
    }


def _rows_and_totals(
    drawn: Drawn, level: float, by_type: bool, discount_rate: float | None
) -> tuple[pd.DataFrame, WindowTotal]:
    expected, total = drawn.expected(level, by_type, discount_rate)
    writer = tables.ColumnWriter(drawn.block.data)
    rows = tables.expectation_table(writer, drawn.cohort.histories, expected, by_type)
    return rows, total


def _check_discount(discount: float | None) -> None:
    if discount is None:
        return
    is_number = isinstance(discount, numbers.Real) and not isinstance(discount, bool)
    if not (is_number and 0 <= discount <= HIGHEST_DISCOUNT):
        raise InputError(
            f"`discount` is a yearly rate from 0 to {HIGHEST_DISCOUNT}, such as 0.1 for 10%; got {discount!r}"
        )


def _discount_rate(discount: float | None, time_style: TimeStyle) -> float | None:
    """Continuous, in the data's unit of time."""
    if discount is None:
        return None
    if time_style.unit is None:
        raise InputError(
            "`discount` is a yearly rate, but the data's times are plain numbers. To name their "
            "unit, fit with `time_unit`."
        )
    return math.log1p(discount) * UNITS[time_style.unit] / YEAR


def check_draws(
    samples: int | None, level: float, seed: int, max_events: int | None = None
) -> None:
    questions.check_level(level)
    check_seed(seed)
    if samples is not None:
        check_count("samples", samples, 1, MAX_SAMPLES)
    if max_events is not None:
        check_count("max_events", max_events, 1, MOST_EVENTS)


@running.job
@memory.advising(memory.FEWER_DRAWS)
def expect(
    run: str | Path | Trained,
    data: Source | None = None,
    *,
    window: Length | None = None,
    until: object = None,
    by: str | None = None,
    discount: float | None = None,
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
    """Who will have an event in a coming stretch of time, how many, and worth how much.

    Args:
        run: A run, or its folder.
        data: The histories. By default, the data that the run was fitted on.
        window: The stretch, from now: a number in the data's unit, or text like `"30d"`.
        until: Or the time or date at which it ends.
        by: `"type"` gives a row for each sequence and type.
        discount: A yearly rate, such as 0.1, at which `value` is discounted.
        now: When the stretch begins, given the silence so far: a time, or `"own"` for each
            sequence's last event. By default, the data's end of observation.
        level: The least share of futures inside each interval.
        samples: The futures drawn for each sequence: 128, and up to 1,024 for a small log.
        max_events: Where a future is cut off. By default, far above what the histories suggest.
        seed: The seed of the random draws.
        sampling: Overrides the model's sampling settings.
        out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file, written as the rows come.
        overwrite: Replaces that file.
        keep: Whether to return the rows too, or how many of the first.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows progress on standard error.
        **read: Overrides how the run reads data, with the keywords of `fit`. Other `covariates` are
            a scenario.

    Returns:
        A row for each sequence, with its id, the `chance` of any event, the `expected` count, its
        interval from `low` to `high`, and `next_time`, the median time of the first event if one
        comes. With an amount, also the expected sum `amount`, `amount_low` and `amount_high`.
        `alive` is the chance that the sequence has not ended. With `discount`, `value` is the present
        value of the amounts, or without any the discounted count. The table's `attrs` has the totals,
        which Questions in the manual lists. They leave out new sequences, which `totals` includes.

    Raises:
        InputError: The data is not like the run's, or an argument cannot be used.

    Examples:
        At a rate of 1, a window of 2 holds 2 events on average, and at least one with the chance
        `1 - exp(-2)`:

        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> table = models.expect(run, window=2)
        >>> table[["id", "chance", "expected"]].head(2).round(2)
           id  chance  expected
        0   0    0.86       2.0
        1   1    0.86       2.0
        >>> round(table.attrs["expected_total"])
        40
    """
    keywords.check_keywords(expect, read)
    if (window is None) == (until is None):
        raise InputError("pass either `window` or `until`, as in `window='30d'`")
    check_draws(samples, level, seed, max_events)
    _check_discount(discount)
    target = processes.start(device)
    output = Output(out, overwrite, keep)
    opened = open_run(run, target, sampling)
    output.check_apart_from(opened.manifest.data.source if data is None else data)
    type_column = opened.manifest.data.vocabulary.get("roles", {}).get("type")
    if by not in (None, "type", type_column):
        raise InputError(f"`by` can only be type, got {by!r}")
    reader = RunReader.of(opened, read)
    dataset = reader.events(data, "expect")
    dataset = questions.as_of(reader, dataset, now)
    period = questions.period_of(reader, dataset, window, until)
    questions.note_limits(opened, dataset)
    discount_rate = _discount_rate(discount, dataset.time_style)
    samples = samples or usual_samples(opened.model, dataset, period)
    forecaster = questions.window_forecaster(opened, dataset, period, samples, seed, max_events)
    answer = functools.partial(
        _rows_and_totals,
        level=level,
        by_type=by is not None,
        discount_rate=discount_rate,
    )
    total = WindowTotal.empty(samples, forecaster.paths.size)
    label = "expect" if progress else None
    with output:
        for parts in forecaster.answers(dataset, answer, label, with_closed_forms=True):
            output.add_in_order([rows for rows, _ in parts])
            total = sum((totals for _, totals in parts), start=total)
    forecaster.doubts.warn(total.expected)
    attrs = _attrs(total, level, dataset.has_amounts)
    if discount is not None:
        attrs["value_total"] = total.value
    return output.table(**dataset.now_attrs(), level=level, samples=samples, **attrs)
