"""Rebuilds the accuracy tables: python -m bench.accuracy [PREFIX...]. It goes on where it stopped."""

import json
import os
import statistics
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import python_models as jobs
from bench import data
from bench.experiments import Experiment, experiments
from python_models import files
from python_models.evaluation.tables import markdown

FOLDER = Path(os.environ.get("TPPKERNELS_RESULTS", "runs")) / "accuracy"
NEXT = ["log_likelihood", "rmse", "accuracy"]
SPREAD = "log_likelihood, std over seeds"
COLUMNS = {
    "default": [*NEXT, "log_likelihood_without_ties", "accuracy_given_time", "otd", "otd_trimmed"],
    **dict.fromkeys(["files", "variants"], (*NEXT, "log_likelihood_without_ties")),
    **dict.fromkeys(["baselines", "paper", "metp"], NEXT),
    **dict.fromkeys(["ablations", "windows"], (*NEXT, SPREAD)),
    "horizon": ["otd", "otd_trimmed", "count_mae"],
    "series": ["mse", "mae"],
    "nstka": ["mse", "accuracy"],
}


def result(experiment: Experiment) -> dict[str, Any]:
    folder = FOLDER / experiment.name
    if not (folder / "scores.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        source, read = data.source(experiment.data, folder)
        options: Any = {
            "model": experiment.model,
            "settings": experiment.settings,
            "seed": experiment.seed,
        }
        run = jobs.fit(source, folder, resume=True, **options, **read, **experiment.read)
        scores = {
            name: jobs.evaluate(run, data=source, **x) for name, x in experiment.scorings.items()
        }
        files.write_json(folder / "scores.json", {"fit": run.summary(), "scores": scores})
    return json.loads((folder / "scores.json").read_text())


def _cell(runs: list[dict[str, Any]], key: str) -> float | None:
    if key == SPREAD:
        return statistics.stdev(run["log_likelihood"] for run in runs) if len(runs) > 1 else None
    values = [run[key] for run in runs if run.get(key) is not None]
    return statistics.fmean(values) if values else None


def tables(done: list[tuple[Experiment, dict[str, Any]]]) -> Iterator[tuple[str, list[list[Any]]]]:
    """Means over seeds, with each data set's trivial predictors under its models."""
    grouped: dict[str, dict[str, dict[str, list[dict[str, Any]]]]] = {}
    for experiment, found in done:
        for suffix, scores in found["scores"].items():
            task = experiment.label.rpartition(": ")[0]
            rows = grouped.setdefault(experiment.table, {}).setdefault(
                f"{experiment.data} {task}".strip(), {}
            )
            rows.setdefault(experiment.label.rpartition(": ")[2] + suffix, []).append(scores)
    for table, by_data in grouped.items():
        lines: list[list[Any]] = [["data", "model", *COLUMNS[table]]]
        for name, rows in by_data.items():
            trivial = next(iter(rows.values()))[0]["baselines"]
            rows |= {f"({label})": [x] for label, x in trivial.items() if label != "constant"}
            for label, runs in rows.items():
                cells = [_cell(runs, key) for key in COLUMNS[table]]
                if any(x is not None for x in cells):
                    lines.append([name, label, *cells])
        yield table, lines


def main() -> None:
    warnings.simplefilter("ignore", jobs.Notice)
    done = []
    for experiment in experiments():
        if experiment.name.startswith(tuple(sys.argv[1:]) or ""):
            print(experiment.name, file=sys.stderr)
            done.append((experiment, result(experiment)))
    for name, rows in tables(done):
        print(f"\n## {name}\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
