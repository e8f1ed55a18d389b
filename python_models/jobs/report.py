"""The jobs `report` and `plots`. matplotlib is slow to import, so it loads when they run."""

from pathlib import Path
from typing import Any

import pandas as pd

from python_models import files
from python_models.data.table import Source
from python_models.jobs import data as datasets
from python_models.jobs.evaluate import evaluate
from python_models.training import processes
from python_models.training.run import REPORT, Run, load_run


def plots(
    run: str | Path | Run, *, data: Source | None = None, device: str | None = None
) -> dict[str, Any]:
    """The report's matplotlib figures, by title."""
    from python_models.reporting import sections

    opened = load_run(run, processes.start(device))
    dataset = datasets.on_model_clock(opened, datasets.for_run(opened, data, {}))
    return {title: figure for title, (figure, _) in sections.draw(opened, dataset).items()}


def report(
    run: str | Path | Run,
    *,
    out: str | Path | None = None,
    data: Source | None = None,
    horizon: int | None = None,
    overwrite: bool = False,
    device: str | None = None,
) -> Path:
    """Writes one self-contained HTML page, by default over report.html in the run's folder."""
    from python_models.reporting import sections

    opened = load_run(run, processes.start(device))
    path = opened.path / REPORT if out is None else Path(out)
    files.check_free(path, overwrite or out is None)
    dataset = datasets.for_run(opened, data, {})
    scores = evaluate(opened, data=dataset, horizon=horizon, device=device)
    source = (
        "a DataFrame"
        if isinstance(data, pd.DataFrame)
        else Path(data or str(opened.manifest.data.source)).name
    )
    timed = datasets.on_model_clock(opened, dataset)
    processes.on_first(
        lambda: files.write_bytes(path, sections.render(opened, timed, scores, source).encode())
    )
    return path
