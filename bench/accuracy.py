"""Writes bench/results/accuracy.md: python -m bench.accuracy [PREFIX...].

It goes on where it stopped, so delete its folder after a change to the models. A table of which
only some rows were asked for is printed, and not written.
"""

import json
import multiprocessing
import os
import statistics
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch

import python_models as jobs
from bench import data
from bench.experiments import Experiment, experiments
from bench.record import record
from python_models import files
from python_models.evaluation.significance import friedman
from python_models.evaluation.tables import markdown

FOLDER = Path(os.environ.get("TPPKERNELS_RESULTS", "runs")) / "accuracy"
NEXT = ["log_likelihood", "rmse", "accuracy"]
SPREAD = "log_likelihood, std over seeds"
CALIBRATION = ["pce", "ece", "ece_given_time"]
COLUMNS = {
    "default": [
        *NEXT,
        "log_likelihood_without_ties",
        "accuracy_given_time",
        *CALIBRATION,
        "otd",
        "otd_trimmed",
        "coverage",
    ],
    **dict.fromkeys(["files", "variants"], (*NEXT, "log_likelihood_without_ties")),
    **dict.fromkeys(["paper", "metp"], NEXT),
    **dict.fromkeys(["ablations", "windows", "quakes"], (*NEXT, SPREAD)),
    "baselines": [*NEXT, "accuracy_given_time", *CALIBRATION],
    "horizon": ["otd", "otd_trimmed", "count_mae", "coverage"],
    "hotpp": ["t_map", "otd"],
    "series": ["mse", "mae"],
    "nstka": ["mse", "accuracy"],
}
Scores = dict[str, Any]
Rows = list[list[Any]]


def fitted(experiment: Experiment) -> tuple[jobs.Run, Any]:
    """Its run, which is trained as far as it has not been, and its data."""
    folder = FOLDER / experiment.folder
    folder.mkdir(parents=True, exist_ok=True)
    source, read = data.source(experiment.data, folder)
    options: Any = {
        "model": experiment.model,
        "settings": experiment.settings,
        "seed": experiment.seed,
    }
    return jobs.fit(source, folder, resume=True, **options, **read, **experiment.read), source


def _key(scoring: dict[str, Any]) -> str:
    return json.dumps(scoring, sort_keys=True) if scoring else ""


def result(experiment: Experiment) -> dict[str, Any]:
    """The fit's summary, and the scores under each of the experiment's scorings."""
    path = FOLDER / experiment.folder / "scores.json"
    stored = json.loads(path.read_text()) if path.exists() else {"scores": {}}
    missing = [x for x in experiment.scorings.values() if _key(x) not in stored["scores"]]
    if missing:
        run, source = fitted(experiment)
        stored["fit"] = run.summary()
        for scoring in missing:
            scores = jobs.evaluate(run, data=source, seed=experiment.seed, **scoring)
            stored["scores"][_key(scoring)] = scores
            files.write_json(path, stored)
    by_name = {name: stored["scores"][_key(x)] for name, x in experiment.scorings.items()}
    return {"fit": stored["fit"], "scores": by_name}


def _complete_in_worker(sharing_a_fit: list[Experiment]) -> None:
    warnings.simplefilter("ignore", jobs.Notice)
    torch.set_num_threads(1)
    for experiment in sharing_a_fit:
        print(experiment.name, file=sys.stderr)
        result(experiment)


def complete(wanted: Sequence[Experiment]) -> None:
    """Stores their results. Each fit has one thread, so that no figure depends on the core count."""
    by_folder: dict[str, list[Experiment]] = {}
    for experiment in wanted:
        by_folder.setdefault(experiment.folder, []).append(experiment)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_complete_in_worker, by_folder.values()))


class Place(NamedTuple):
    """Of the seeds that make one line of a table."""

    data: str
    model: str
    scoring: str


Table = dict[Place, list[Scores]]


def _grouped(done: list[tuple[Experiment, dict[str, Any]]]) -> dict[str, Table]:
    """With each data set's trivial predictors under its models."""
    grouped: dict[str, Table] = {}
    trivial: dict[str, Table] = {}
    for experiment, found in done:
        task, _, model = experiment.label.rpartition(": ")
        name = f"{experiment.data} {task}".strip()
        for scoring, scores in found["scores"].items():
            place = Place(name, model, scoring)
            grouped.setdefault(experiment.table, {}).setdefault(place, []).append(scores)
            for rule, of_rule in scores["baselines"].items():
                place = Place(name, f"({rule})", scoring)
                is_a_papers_decoding = experiment.table == "horizon" and scoring
                if rule != "constant" and not is_a_papers_decoding:
                    trivial.setdefault(experiment.table, {}).setdefault(place, [of_rule])
    for title, table in grouped.items():
        table |= trivial[title]
        order = [place.data for place in table]
        grouped[title] = dict(sorted(table.items(), key=lambda line: order.index(line[0].data)))
    return grouped


def _cell(runs: list[Scores], key: str) -> float | None:
    if key == SPREAD:
        return statistics.stdev(run["log_likelihood"] for run in runs) if len(runs) > 1 else None
    values = [run[key] for run in runs if run.get(key) is not None]
    return statistics.fmean(values) if values else None


def _by_metric(table: Table, metrics: list[str]) -> Rows:
    rows: Rows = [["data", "model", *metrics]]
    for place, runs in table.items():
        cells = [_cell(runs, metric) for metric in metrics]
        if any(cell is not None for cell in cells):
            rows.append([place.data, place.model + place.scoring, *cells])
    return rows


def _by_horizon(table: Table) -> Rows:
    """A line for each model that has an OTD at every horizon, with the coverage of the longest."""
    lines: dict[tuple[str, str], list[list[Scores]]] = {}
    for place, runs in table.items():
        lines.setdefault((place.data, place.model), []).append(runs)
    rows: Rows = [["data", "model", "otd of 5", "otd of 10", "otd of 20", "coverage"]]
    for names, horizons in lines.items():
        distances = [_cell(runs, "otd") for runs in horizons]
        if None not in distances:
            rows.append([*names, *distances, _cell(horizons[-1], "coverage")])
    return rows


def _by_encoder(table: Table) -> Rows:
    """The log-likelihood's mean, with its standard deviation over the seeds. Then the mean ranks."""
    lines: dict[str, dict[str, str]] = {}
    means: dict[str, list[float]] = {}
    for place, runs in table.items():
        if (spread := _cell(runs, SPREAD)) is not None:
            mean = statistics.fmean(run["log_likelihood"] for run in runs)
            lines.setdefault(place.data, {})[place.model] = f"{mean:.3f} ({spread:.3f})"
            means.setdefault(place.model, []).append(mean)
    rows: Rows = [
        ["data", *means],
        *([name, *map(line.get, means)] for name, line in lines.items()),
    ]
    is_whole = all(len(of_encoder) == len(lines) for of_encoder in means.values())
    if is_whole and (test := friedman(means, higher_is_better=True)):
        rows.append([f"mean rank (Friedman's p = {test['p']:.2f})", *test["ranks"].values()])
    return rows


def tables(done: list[tuple[Experiment, dict[str, Any]]]) -> Iterator[tuple[str, Rows]]:
    """Means over seeds."""
    layouts = {
        "horizons": _by_horizon,
        "intervals": _by_horizon,
        "encoders": _by_encoder,
        "no-lstm": _by_encoder,
    }
    for title, table in _grouped(done).items():
        yield (
            title,
            layouts[title](table) if title in layouts else _by_metric(table, COLUMNS[title]),
        )


def main() -> None:
    prefixes = tuple(sys.argv[1:]) or ("",)
    wanted = [experiment for experiment in experiments() if experiment.name.startswith(prefixes)]
    if not wanted:
        known = ", ".join(dict.fromkeys(experiment.table for experiment in experiments()))
        sys.exit(f"no experiment starts with {' or '.join(prefixes)}. The tables: {known}.")
    complete(wanted)
    done = [(experiment, result(experiment)) for experiment in wanted]
    partial = {experiment.table for experiment in experiments() if experiment not in wanted}
    for name, rows in tables(done):
        if name in partial:
            print(f"\n## {name}\n\n{markdown(rows)}")
        else:
            record("accuracy", name, rows)


if __name__ == "__main__":
    main()
