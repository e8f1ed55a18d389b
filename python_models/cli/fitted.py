"""What `fit` prints of its runs."""

from python_models.cli import output
from python_models.evaluation.parameters import parameters_if_any
from python_models.jobs.run import Run


def summary(run: Run) -> dict[str, object]:
    found = parameters_if_any(run)
    return run.summary() | ({} if found is None else {"parameters": found.as_json()})


def show(runs: list[Run]) -> None:
    """Parameters are shown once, since their fit draws no random numbers."""
    summaries = [run.summary() for run in runs]
    output.table([list(summaries[0]), *(list(row.values()) for row in summaries)])
    if found := parameters_if_any(runs[0]):
        for line in ["", *repr(found).split("\n")]:
            output.say(line)
