"""The commands that answer questions about a log, such as forecast, expect and backtest."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import python_models as jobs
from python_models import text
from python_models.cli import flags, output

if TYPE_CHECKING:
    import pandas as pd

SHOWN_ROWS = 20
Until = Annotated[str | None, Option(help="Up to this time or date.")]
Now = Annotated[
    str | None, Option(help="A time, or 'own' last event. Default: the end of observation.")
]
Level = Annotated[float, Option(help="The chance inside each interval.")]
MaxEvents = Annotated[int | None, Option(help="Where a future is cut off.")]
OptionalOut = Annotated[
    str | None, Option(help=f"{flags.OUT_HELP} Without it, the first rows are shown.")
]


def _keep(out: str | None, json: bool) -> bool | int:
    """Rows that go to a file are not held in memory."""
    if out is not None:
        return False
    return True if json else SHOWN_ROWS


def _show(table: "pd.DataFrame", out: str | None, json: bool) -> None:
    rows = table.attrs["rows"]
    if json:
        records = {"table": output.records(table)} if out is None else {}
        output.as_json({"rows": rows, "out": out, **table.attrs, **records})
    elif out is not None:
        output.say(f"wrote {rows:,} rows to {out}")
    else:
        output.frame(table)
        if rows > len(table):
            output.say(f"... and {rows - len(table):,} more rows (--out FILE writes all)")


def _start(table: "pd.DataFrame") -> str:
    if earliest := table.attrs.get("earliest_now"):
        return f"each sequence's own end ({earliest} to {table.attrs['now']})"
    return table.attrs["now"] or "each sequence's last event"


def _show_forecast_total(table: "pd.DataFrame") -> None:
    totals = table.attrs
    if "expected_total" not in totals:  # a series has none
        return
    line = "expected total: {expected_total:,.1f} events".format_map(totals)
    if "amount_total" in totals:
        line += ", worth {amount_total:,.2f}".format_map(totals)
    output.say(f"{line}, from {_start(table)}")


def _show_expected_totals(table: "pd.DataFrame") -> None:
    totals = table.attrs
    events = "{expected_total:,.1f} events ({total_low:,} to {total_high:,})".format_map(totals)
    if "from_new" in totals:
        whose = "{from_new:,.1f} of them in new sequences".format_map(totals)
    else:
        whose = "in {expected_active:,.1f} of {sequences:,} sequences".format_map(totals)
    output.say(f"expected total: {events}, {whose}, from {_start(table)}")
    if "amount_total" in totals:
        amount = "{amount_total:,.2f} ({amount_total_low:,.2f} to {amount_total_high:,.2f})"
        output.say(f"expected amount: {amount.format_map(totals)}")
    if "value_total" in totals:
        output.say("discounted value: {value_total:,.2f}".format_map(totals))


@flags.with_read_options
def forecast(
    run: flags.RunFolder,
    out: flags.Out,
    data: flags.OptionalData = None,
    events: flags.Events = None,
    until: Until = None,
    window: flags.Window = None,
    now: Now = None,
    samples: flags.Samples = None,
    decoder: flags.Decoder = None,
    raw: Annotated[bool, Option("--raw", help="Write the samples themselves.")] = False,
    level: Level = 0.8,
    max_events: MaxEvents = None,
    seed: flags.Seed = 0,
    settings: flags.Set = None,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: object,
) -> None:
    """Forecast what follows each sequence of DATA, event by event."""
    table = jobs.forecast(
        run,
        data,
        events=events,
        until=until,
        window=window,
        now=now,
        samples=samples,
        decoder=decoder,
        raw=raw,
        level=level,
        max_events=max_events,
        seed=seed,
        sampling=flags.pairs(settings),
        original_dtypes=False,
        out=out,
        overwrite=overwrite,
        keep=False,
        device=device,
        progress=True,
        **read,
    )
    _show(table, out, json)
    if not json:
        _show_forecast_total(table)


@flags.with_read_options
def expect(
    run: flags.RunFolder,
    data: flags.OptionalData = None,
    window: flags.Window = None,
    until: Until = None,
    by: Annotated[str | None, Option(help="'type' gives a row per sequence and type.")] = None,
    discount: Annotated[
        float | None,
        Option(help="A yearly discount rate, such as 0.1. It adds the column 'value'."),
    ] = None,
    out: OptionalOut = None,
    now: Now = None,
    level: Level = 0.8,
    samples: flags.Samples = None,
    max_events: MaxEvents = None,
    seed: flags.Seed = 0,
    settings: flags.Set = None,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: object,
) -> None:
    """Who will have an event in a coming stretch of time, how many, and worth how much."""
    table = jobs.expect(
        run,
        data,
        window=window,
        until=until,
        by=by,
        discount=discount,
        now=now,
        level=level,
        samples=samples,
        max_events=max_events,
        seed=seed,
        sampling=flags.pairs(settings),
        out=out,
        overwrite=overwrite,
        keep=_keep(out, json),
        device=device,
        progress=True,
        **read,
    )
    _show(table, out, json)
    if not json:
        _show_expected_totals(table)


@flags.with_read_options
def totals(
    run: flags.RunFolder,
    data: flags.OptionalData = None,
    window: flags.Window = None,
    until: Until = None,
    every: Annotated[
        str | None,
        Option(
            help="A row for each hour, day, week, month, quarter or year, or a duration such as 7d."
        ),
    ] = None,
    by: Annotated[
        str | None, Option(help="'type', or a column of segments: rows for each.")
    ] = None,
    out: Annotated[str | None, Option(help=f"{flags.OUT_HELP} Without it, rows are shown.")] = None,
    plot: Annotated[str | None, Option(help="A .png, .svg or .pdf file to draw.")] = None,
    now: Now = None,
    level: Level = 0.8,
    samples: flags.Samples = None,
    max_events: MaxEvents = None,
    seed: flags.Seed = 0,
    settings: flags.Set = None,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: object,
) -> None:
    """How many events all sequences will have, period by period, new sequences included."""
    table = jobs.totals(
        run,
        data,
        window=window,
        until=until,
        every=every,
        by=by,
        now=now,
        level=level,
        samples=samples,
        max_events=max_events,
        seed=seed,
        sampling=flags.pairs(settings),
        out=out,
        plot=plot,
        overwrite=overwrite,
        device=device,
        progress=True,
        **read,
    )
    _show(table, out, json)
    if json:
        return
    if plot is not None:
        output.say(f"wrote {plot}")
    _show_expected_totals(table)


@flags.with_read_options
def remaining(
    run: flags.RunFolder,
    data: flags.OptionalData = None,
    out: OptionalOut = None,
    now: Now = None,
    level: Level = 0.8,
    samples: flags.Samples = None,
    max_events: MaxEvents = None,
    seed: flags.Seed = 0,
    settings: flags.Set = None,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: object,
) -> None:
    """How long each open case will still take, and how it will end."""
    table = jobs.remaining(
        run,
        data,
        now=now,
        level=level,
        samples=samples,
        max_events=max_events,
        seed=seed,
        sampling=flags.pairs(settings),
        out=out,
        overwrite=overwrite,
        keep=_keep(out, json),
        device=device,
        progress=True,
        **read,
    )
    _show(table, out, json)
    if not json:
        cases = text.counted(table.attrs["rows"], "open cases")
        unit = table.attrs["time_unit"] or "the data's unit"
        output.say(f"{cases}; times are in {unit}, from {_start(table)}")


@flags.with_read_options
def effects(
    run: flags.RunFolder,
    data: flags.OptionalData = None,
    out: Annotated[str | None, Option(help=f"{flags.OUT_HELP} Without it, rows are shown.")] = None,
    types: Annotated[
        str | None, Option(help="The types whose rate is meant, as 'a,b' (all).")
    ] = None,
    level: Level = 0.95,
    overwrite: flags.Overwrite = False,
    json: flags.Json = False,
    **read: object,
) -> None:
    """What each feature does to the rate of events, with an interval."""
    table = jobs.effects(run, data, types=types, level=level, out=out, overwrite=overwrite, **read)
    _show(table, out, json)
    if not json:
        events = text.counted(table.attrs["events"], "events")
        sequences = text.counted(table.attrs["sequences"], "sequences")
        output.say(f"rate ratios with {100 * level:g}% intervals, from {events} of {sequences}")


@flags.with_read_options
def predict(
    run: flags.RunFolder,
    data: flags.OptionalData = None,
    out: OptionalOut = None,
    level: Level = 0.8,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: object,
) -> None:
    """What the model expected before each event of DATA, and how surprising the event was."""
    table = jobs.predict(
        run,
        data,
        level=level,
        out=out,
        overwrite=overwrite,
        keep=_keep(out, json),
        device=device,
        progress=True,
        **read,
    )
    _show(table, out, json)


@flags.with_read_options
def backtest(
    data: flags.Data,
    window: Annotated[
        str | None, Option(help=f"How much is hidden; a fifth by default. {flags.DURATION_HELP}")
    ] = None,
    folds: Annotated[int, Option(help="Windows in a row, with a fit for each.")] = 1,
    out: Annotated[str | None, Option(help="An HTML page to write.")] = None,
    rows_out: Annotated[
        str | None, Option(help="A table to write, with a row for each sequence.")
    ] = None,
    model: flags.Model = None,
    seed: Annotated[int, Option(help="Of the fit and the draws.")] = 0,
    epochs: int | None = None,
    config: flags.Config = None,
    settings: flags.Set = None,
    samples: flags.Samples = None,
    level: Level = 0.8,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: object,
) -> None:
    """Hide the end of DATA, fit on the rest, and score beside five simple rules."""
    from python_models.evaluation.remaining import caption, remaining_rows
    from python_models.evaluation.verdict import score_rows, shown_cut

    result = jobs.backtest(
        data,
        window=window,
        folds=folds,
        model=model,
        seed=seed,
        epochs=epochs,
        config=config,
        settings=flags.pairs(settings),
        samples=samples,
        level=level,
        out=out,
        rows_out=rows_out,
        overwrite=overwrite,
        device=device,
        progress=True,
        **read,
    )
    if json:
        output.as_json(result)
        return
    for path in filter(None, (out, rows_out)):
        output.say(f"wrote {path}")
    for fold in result["folds"]:
        sequences = text.counted(fold["sequences"], "sequences")
        output.say(f"cut at {shown_cut(fold['now'])}, with {sequences} begun")
    output.table(score_rows(result))
    output.say(result["verdict"])
    if (open_cases := result["remaining"]) is not None:
        output.say(caption(open_cases))
        output.table(remaining_rows(open_cases, result["model"]))
