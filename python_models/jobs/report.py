"""The jobs `report` and `plots`. matplotlib is slow to import, so it loads when they run."""

from pathlib import Path
from typing import TYPE_CHECKING

from python_models import files
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.jobs import data as datasets
from python_models.jobs import running, unseen
from python_models.jobs.evaluate import evaluate
from python_models.jobs.reader import RunReader
from python_models.training import processes
from python_models.training.folders import REPORT
from python_models.training.run import Trained, open_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _for_plots(run: Trained, data: datasets.Data) -> datasets.Data:
    """The data on the model's clock, with nothing in its test part that the run has seen."""
    return datasets.on_model_clock(run, unseen.to_score(run, data, "test").data)


def _usual_page(run: Trained) -> Path:
    if run.path is None:
        raise InputError("the run has no folder, so name the page as `out`")
    if not run.path.is_dir():
        raise InputError(f"the run's folder {run.path} has moved, so name the page as `out`")
    return run.path / REPORT


@running.job
def plots(
    run: str | Path | Trained, *, data: Source | None = None, device: str | None = None
) -> dict[str, "Figure"]:
    """Draws the figures that `report` shows.

    Args:
        run: A run, or its folder.
        data: By default, the data that the run was fitted on.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.

    Returns:
        The matplotlib figures that apply to this model and data, by title.

    Raises:
        InputError: The run cannot be opened, or the data is not like the run's.

    Examples:
        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> figures = models.plots(run)
        >>> figures["Learning curves"].savefig("curves.png")
    """
    from python_models.reporting import sections

    opened = open_run(run, processes.start(device))
    dataset = _for_plots(opened, RunReader.of(opened).read(data))
    return {title: figure for title, (figure, _) in sections.draw(opened, dataset).items()}


@running.job
def report(
    run: str | Path | Trained,
    out: str | Path | None = None,
    *,
    data: Source | None = None,
    horizon: int | None = None,
    overwrite: bool = False,
    device: str | None = None,
) -> Path:
    """Writes one self-contained HTML page of scores and plots.

    Args:
        run: A run, or its folder.
        out: The page. By default it replaces `report.html` in the run's folder.
        data: By default, the data that the run was fitted on.
        horizon: Also scores forecasts of each sequence's last N events.
        overwrite: Replaces the file `out`.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.

    Returns:
        The path of the page.

    Raises:
        InputError: `out` is taken, or is missing for a run without a folder; or the data is not like
            the run's.

    Examples:
        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> page = models.report(run, "page.html")
        >>> "hawkes on a DataFrame" in page.read_text(encoding="utf-8")
        True
    """
    from python_models.reporting import sections

    opened = open_run(run, processes.start(device))
    path = _usual_page(opened) if out is None else files.path_of(out)
    files.check_free(path, overwrite or out is None)
    dataset = RunReader.of(opened).read(data)
    scores = evaluate(opened, data=dataset, horizon=horizon, device=device)
    source = datasets.title(opened.manifest.data.source if data is None else data)
    plotted = _for_plots(opened, dataset)

    def write() -> None:
        page = sections.render(opened, plotted, scores, source)
        files.write_bytes(path, page.encode())

    processes.on_first(write)
    return path
