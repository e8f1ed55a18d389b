"""What `fit` prints of its runs."""

from python_models.cli import output
from python_models.evaluation.parameters import parameters_if_any
from python_models.jobs.run import Run


def summary(run: Run) -> dict[str, object]:
    parameters = parameters_if_any(run)
    if parameters is None:
        return run.summary()
    return run.summary() | {"parameters": parameters.as_json()}


def show(runs: list[Run]) -> None:
    """Parameters are shown once, since their fit draws no random numbers."""
    summaries = [run.summary() for run in runs]
    header = list(summaries[0])
    rows = [list(row.values()) for row in summaries]
    output.table([header, *rows])
    if parameters := parameters_if_any(runs[0]):
        output.say("")
        for line in repr(parameters).split("\n"):
            output.say(line)
