"""The `tppkernels` command. Each subcommand is a thin call into the job of the same name.

Help and usage errors load neither torch nor pandas: a job imports them when it is called.
"""

import atexit
import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import typer
from typer import Argument, Option

import python_models as jobs
from python_models import progress, text
from python_models.cli import diagnostics, flags, output, questions, tune
from python_models.cli.messages import with_flags
from python_models.errors import DataWarning, InputError, Notice

OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    help="Fit, score and forecast event sequences and series.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib import metadata

        print(f"tppkernels {metadata.version('tppkernels')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


app.command()(diagnostics.info)
app.command()(diagnostics.bench)


@app.command()
@flags.with_read_options
def inspect(
    data: flags.Data, model: flags.Model = None, json: flags.Json = False, **read: object
) -> None:
    """Show what is read from DATA, and each guess that was made."""
    summary = jobs.inspect(data, model=model, **read)
    for key in ("guesses", "warnings"):
        summary[key] = [with_flags(guess) for guess in summary[key]]
    if json:
        output.as_json(summary)
    else:
        output.inspection(summary)


@app.command()
@flags.with_read_options
def fit(
    data: flags.Data,
    out: Annotated[str, Option(help="The run folder to write.")] = "run",
    model: flags.Model = None,
    seed: Annotated[int | None, Option(help="Default: 0.")] = None,
    seeds: Annotated[str | None, Option(help="Several, as 0,1,2: writes OUT/seed-N.")] = None,
    epochs: int | None = None,
    config: flags.Config = None,
    settings: flags.Set = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    from_run: Annotated[str | None, Option(help="A run to go on training, with DATA.")] = None,
    final: Annotated[
        bool,
        Option(
            "--final", help="Learn from all of DATA, as backtest does. It leaves no test split."
        ),
    ] = False,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: object,
) -> None:
    """Train a model on DATA."""
    options: dict[str, Any] = {
        "model": model,
        "epochs": epochs,
        "config": config,
        "from_run": from_run,
        "final": final,
        "settings": flags.pairs(settings),
        "resume": resume,
        "overwrite": overwrite,
        "device": device,
        "progress": True,
        **read,
    }
    if seeds is None:
        runs = [jobs.fit(data, out, seed=seed, **options)]
    elif seed is None and all(part.strip().isdecimal() for part in seeds.split(",")):
        runs = jobs.fit_seeds(data, out, map(int, seeds.split(",")), **options)
    else:
        raise InputError(f"--seeds needs whole numbers such as 0,1,2, and no --seed; got {seeds!r}")
    from python_models.cli import fitted

    if json:
        summaries = [fitted.summary(run) for run in runs]
        output.as_json(summaries[0] if seeds is None else {"runs": summaries})
    else:
        fitted.show(runs)


app.command()(tune.tune)


@app.command()
@flags.with_read_options
def evaluate(
    run: flags.RunFolder,
    horizon: Annotated[int | None, Option(help="Also forecast the last N events.")] = None,
    window: flags.Window = None,
    protocol: flags.Protocol = None,
    tolerance: flags.Tolerance = None,
    samples: flags.Samples = None,
    decoder: flags.Decoder = None,
    seed: flags.Seed = 0,
    settings: flags.Set = None,
    part: Annotated[str, Option(help="train, valid, test or all.")] = "test",
    metric: Annotated[list[str] | None, Option(help="Show only this; may be repeated.")] = None,
    data: flags.OtherData = None,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: Any,
) -> None:
    """Score RUN on its test split, beside the trivial predictors."""
    result = jobs.evaluate(
        run,
        data,
        part=part,
        horizon=horizon,
        window=window,
        protocol=protocol,
        tolerance=tolerance,
        samples=samples,
        decoder=decoder,
        seed=seed,
        metrics=metric,
        sampling=flags.pairs(settings),
        device=device,
        **read,
    )
    if json:
        output.as_json(result)
    else:
        output.scores(result)


for _command in (
    questions.forecast,
    questions.expect,
    questions.totals,
    questions.remaining,
    questions.effects,
    questions.predict,
    questions.backtest,
):
    app.command()(_command)


@app.command()
def simulate(
    out: flags.Out,
    run: Annotated[str | None, Argument(help="A fitted run. Default: a Hawkes process.")] = None,
    sequences: int = 500,
    events: flags.Events = None,
    until: Annotated[float | None, Option(help="All events from time 0 to this.")] = None,
    config: Annotated[str | None, Option(help="base, jump and decay, as TOML or JSON.")] = None,
    settings: flags.Set = None,
    max_events: Annotated[int | None, Option(help="Where a sequence is cut off.")] = None,
    seed: flags.Seed = 0,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
) -> None:
    """Draw sequences from a fitted model or a multivariate Hawkes process."""
    frame = jobs.simulate(
        run,
        sequences=sequences,
        events=events,
        until=until,
        config=config,
        settings=flags.pairs(settings),
        max_events=max_events,
        seed=seed,
        out=out,
        overwrite=overwrite,
        device=device,
    )
    if json:
        output.as_json({"rows": len(frame), "out": out})
    else:
        output.say(f"wrote {len(frame):,} rows to {out}")


@app.command()
def report(
    run: flags.RunFolder,
    out: Annotated[str | None, Option(help="Default: RUN/report.html.")] = None,
    data: flags.OtherData = None,
    horizon: Annotated[int | None, Option(help="Also score forecasts of N events.")] = None,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
) -> None:
    """Write one self-contained HTML page on RUN."""
    path = jobs.report(run, out=out, data=data, horizon=horizon, overwrite=overwrite, device=device)
    if json:
        output.as_json({"out": str(path)})
    else:
        output.say(f"wrote {path}")


@app.command()
def compare(
    runs: Annotated[list[str], Argument(help="Runs, or folders of runs.")],
    metric: Annotated[str | None, Option(help="The metric to test and rank by.")] = None,
    horizon: Annotated[int | None, Option(help="Also score forecasts of N events.")] = None,
    window: flags.Window = None,
    protocol: flags.Protocol = None,
    tolerance: flags.Tolerance = None,
    samples: flags.Samples = None,
    markdown: Annotated[bool, Option("--markdown", help="Print Markdown tables.")] = False,
    plot: Annotated[str | None, Option(help="Write the critical-difference plot here.")] = None,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
) -> None:
    """One table over models, data sets and seeds, with significance tests."""
    result = jobs.compare(
        runs,
        metric=metric,
        horizon=horizon,
        window=window,
        protocol=protocol,
        tolerance=tolerance,
        samples=samples,
        plot=plot,
        overwrite=overwrite,
        device=device,
    )
    if json:
        output.as_json(result)
    else:
        output.comparison(result, markdown)


def _show_warning(
    message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    is_routine = issubclass(category, Notice) and not issubclass(category, DataWarning)
    label, style = ("note", None) if is_routine else ("warning", output.WARNING_STYLE)
    progress.errors.print(text.printable(with_flags(f"{label}: {message}")), style=style)


@contextlib.contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Importing torch makes objects that all stay. Python would search them for garbage many times."""
    before = gc.get_threshold()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # it would search them once more on its way out
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _correctable_errors() -> tuple[type[Exception], ...]:
    """The errors that are shown without a traceback."""
    errors = (ValueError, OSError, MemoryError)
    torch = sys.modules.get("torch")  # if it is not loaded, it has raised nothing
    return errors if torch is None else (*errors, torch.OutOfMemoryError)


def main() -> None:
    with _collecting_rarely(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(prog_name="tppkernels")
        except _correctable_errors() as error:
            message = with_flags(str(error) or "out of memory")
            progress.errors.print(text.printable(f"error: {message}"))
            sys.exit(1)


if __name__ == "__main__":
    main()
