"""The command `tune`."""

from typing import Annotated

from typer import Option

import python_models as jobs
from python_models.cli import flags, output
from python_models.cli.messages import with_flags

Space = Annotated[str | None, Option(help="The values to try, in a TOML or JSON file.")]
Trials = Annotated[int | None, Option(help="In all, over resumes and processes. Default: 30.")]
TimeLimit = Annotated[str | None, Option(help="Start no trial after this long, such as 2h.")]
Metric = Annotated[
    str | None, Option(help="One of evaluate's. Default: log_likelihood, otd or mse.")
]
Horizon = Annotated[
    int | None, Option(help="Score forecasts of N events. Series: rows that a forecast covers.")
]
Prune = Annotated[bool | None, Option("--prune", help="Stop trials that fall behind.")]
Resume = Annotated[bool, Option("--resume", help="Go on with the search, or join it.")]


@flags.with_read_options
def tune(
    data: flags.Data,
    out: Annotated[str, Option(help="The folder of the search.")] = "search",
    model: flags.Model = None,
    space: Space = None,
    trials: Trials = None,
    time_limit: TimeLimit = None,
    metric: Metric = None,
    horizon: Horizon = None,
    window: flags.Window = None,
    tolerance: flags.Tolerance = None,
    samples: flags.Samples = None,
    decoder: flags.Decoder = None,
    prune: Prune = None,
    seed: Annotated[int | None, Option(help="Of the search and of each fit. Default: 0.")] = None,
    epochs: int | None = None,
    config: flags.Config = None,
    settings: flags.Set = None,
    resume: Resume = False,
    overwrite: flags.Overwrite = False,
    device: flags.Device = None,
    json: flags.Json = False,
    **read: object,
) -> None:
    """Search for the settings that score best on the validation split of DATA."""
    search = jobs.tune(
        data,
        out,
        model=model,
        space=space,
        trials=trials,
        time_limit=time_limit,
        metric=metric,
        horizon=horizon,
        window=window,
        tolerance=tolerance,
        samples=samples,
        decoder=decoder,
        prune=prune,
        seed=seed,
        epochs=epochs,
        config=config,
        settings=flags.pairs(settings),
        resume=resume,
        overwrite=overwrite,
        device=device,
        progress=True,
        **read,
    )
    summary = search.summary()
    if json:
        output.as_json(summary)
        return
    output.table([row[:-1] for row in search.rows()])  # an error gets a line of its own
    for trial in search.records:
        if trial.error is not None:
            output.say(with_flags(f"trial {trial.number} failed: {trial.error}"))
    output.say(search.verdict())
    output.say(f"its run is {summary['run']}, and its settings are {summary['config']}")
