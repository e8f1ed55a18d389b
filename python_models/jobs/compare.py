"""The job `compare`."""

import itertools
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from python_models import files
from python_models.data.durations import Length
from python_models.errors import InputError
from python_models.evaluation import significance
from python_models.evaluation.horizon import LEVEL
from python_models.jobs import data as datasets
from python_models.jobs.evaluate import evaluate
from python_models.training import folders
from python_models.training import run as runs

# The first that every run has is ranked by default.
METRICS = (
    "t_map",
    "otd",
    "otd_trimmed",
    "log_likelihood",
    "rmse",
    "mse",
    "mae",
    "accuracy",
    "accuracy_given_time",
    "amount_rmse",
    "pce",
    "ece",
)
UNFINISHED = (folders.NEXT, folders.READY)
NOT_SUGGESTED = ("events", "windows", "histories", "censored", "coverage")
NEEDED = {
    "t_map": "`protocol='hotpp'`",
    "otd": "a `horizon`",
    "otd_trimmed": "a `horizon`, and no `window`",
}
ByModel = dict[str, dict[int, Any]]  # and then by seed
Grid = dict[str, ByModel]  # by data set


def _manifests(paths: Iterable[str | Path]) -> dict[Path, runs.Manifest]:
    found = []
    for path in map(files.path_of, paths):
        inner = [] if (path / folders.MANIFEST).exists() else sorted(path.rglob(folders.MANIFEST))
        found += [file.parent for file in inner if file.parent.name not in UNFINISHED] or [path]
    return {folder: runs.read_manifest(folder) for folder in found}


def _choices(manifest: runs.Manifest) -> dict[str, Any]:
    options = manifest.data.options
    timing = {"calendar": options.get("calendar", "auto"), "timezone": options.get("timezone")}
    return manifest.settings | timing


def _label(manifest: runs.Manifest, all_runs: Iterable[runs.Manifest]) -> str:
    """The model's name, and the settings in which its runs differ."""
    alike = [_choices(other) for other in all_runs if other.model == manifest.model]
    own = [
        f"{k}={x}"
        for k, x in _choices(manifest).items()
        if any(other.get(k, x) != x for other in alike)
    ]
    return " ".join([manifest.model, *own])


def _arrange(manifests: dict[Path, runs.Manifest]) -> Grid:
    grid: Grid = {}
    names: dict[str, tuple[str, Path]] = {}
    for folder, manifest in manifests.items():
        if manifest.data.source is None:
            raise InputError(f"{folder} was fitted on a DataFrame, which compare cannot read again")
        name = Path(manifest.data.source).name
        if manifest.data.hash not in names and name in grid:
            other = next(path for known, path in names.values() if known == name)
            raise InputError(
                f"{folder} and {other} differ in the data, split or protocol of {name}"
            )
        name, _ = names.setdefault(manifest.data.hash, (name, folder))
        seeds = grid.setdefault(name, {}).setdefault(_label(manifest, manifests.values()), {})
        if seeds.setdefault(manifest.seed, folder) != folder:
            raise InputError(
                f"{folder} and {seeds[manifest.seed]} have the same model, data and seed"
            )
    if len(manifests) > 1 and len(grid) == len(manifests):
        raise InputError(f"these runs are all on different data: {', '.join(grid)}")
    for (name, models), others in itertools.product(grid.items(), grid.values()):
        if absent := sorted(set(others) - set(models)):
            raise InputError(
                f"the models were run on different data: {absent[0]} has no run on {name}"
            )
    if not grid:
        raise InputError("there is no run to compare")
    return grid


def _row(
    data: str, model: str, results: list[dict[str, Any]], metrics: list[str], trivial: bool
) -> dict[str, Any]:
    row: dict[str, Any] = {
        "data": data,
        "model": model,
        "trivial": trivial,
        "runs": 0 if trivial else len(results),
    }
    for name in metrics:
        values = [result[name] for result in results if result.get(name) is not None]
        spread = statistics.stdev(values) if len(values) > 1 and not trivial else None
        row[name] = {"mean": statistics.fmean(values), "std": spread} if values else None
    return row


def _tests(grid: Grid, metric: str) -> dict[str, Any]:
    """Within a data set, pairs are seeds. Across data sets, they are each one's mean."""
    blocks: dict[str, dict[str, list[float]]] = {}
    for data, models in grid.items():
        seeds = sorted(set.intersection(*map(set, models.values())))
        blocks[data] = {
            model: [by_seed[seed][metric] for seed in seeds]
            for model, by_seed in sorted(models.items())
        }
    widest = blocks[data]
    if len(grid) > 1:
        widest = {
            model: [
                statistics.fmean(x[metric] for x in part[model].values()) for part in grid.values()
            ]
            for model in widest
        }
        blocks["all data sets"] = widest
    pairs = [
        {"data": data, "a": a, "b": b, **significance.paired(scores[a], scores[b])}
        for data, scores in blocks.items()
        for a, b in itertools.combinations(scores, 2)
        if scores[a]
    ]
    return {
        "paired": pairs,
        "friedman": significance.friedman(widest, significance.is_higher_better(metric)),
    }


def _check_same_events(name: str, results: list[dict[str, Any]]) -> None:
    counts = {result.get("events", result.get("windows")) for result in results}
    if len(counts) > 1:
        raise InputError(
            f"these runs would be scored on different parts of {name}, as one that began from "
            "another run has seen some of its test split. Compare runs that were fitted afresh."
        )


def _results(models: ByModel) -> list[dict[str, Any]]:
    return [result for by_seed in models.values() for result in by_seed.values()]


def _scored(name: str, models: ByModel, options: dict[str, Any]) -> ByModel:
    """From the run folders of one data set to their scores.

    Each run draws with its own seed. With one seed for all, the draws' luck would be missing from
    the spread, and would pass for a difference between models.
    """
    by_zone: dict[str | None, datasets.Data] = {}  # these runs have one hash, and share data

    def score(folder: Path) -> dict[str, Any]:
        run = runs.open_run(folder)
        zone = run.manifest.data.options.get("timezone")
        if zone not in by_zone:
            by_zone[zone] = datasets.for_run(run, None, {})
        return evaluate(run, data=by_zone[zone], seed=run.manifest.seed, **options)

    scored = {
        model: {seed: score(folder) for seed, folder in by_seed.items()}
        for model, by_seed in models.items()
    }
    _check_same_events(name, _results(scored))
    return scored


def _chosen_metric(metric: str | None, results: list[dict[str, Any]]) -> str:
    any_baseline = next(iter(results[0]["baselines"].values()))
    common = [key for key in any_baseline if all(x.get(key) is not None for x in results)]
    metric = metric or next((name for name in METRICS if name in common), None)
    if metric is None:
        raise InputError("these runs have no metric in common")
    if metric in common:
        return metric
    offered = [key for key in common if key not in NOT_SUGGESTED]
    lacking = sorted({x["model"] for x in results if x.get(metric) is None})
    hint = f"It needs {NEEDED[metric]}. " if metric in NEEDED and metric not in results[0] else ""
    raise InputError(
        f"not every run has the metric {metric!r}: those of {', '.join(lacking)} lack it. "
        f"{hint}All have: {', '.join(offered) or 'none'}"
    )


def _rows(data: str, models: ByModel, metrics: list[str]) -> list[dict[str, Any]]:
    """The models, and then the trivial predictors, as they scored beside the last one's seeds."""
    rows = [
        _row(data, model, list(by_seed.values()), metrics, trivial=False)
        for model, by_seed in models.items()
    ]
    last_by_seed = list(models.values())[-1]
    baselines = [result["baselines"] for result in last_by_seed.values()]
    for name in baselines[0]:
        rows.append(_row(data, name, [each[name] for each in baselines], metrics, trivial=True))
    return rows


def compare(
    paths: Iterable[str | Path],
    *,
    metric: str | None = None,
    horizon: int | None = None,
    window: Length | None = None,
    protocol: str | None = None,
    tolerance: Length | None = None,
    samples: int | None = None,
    plot: str | Path | None = None,
    overwrite: bool = False,
    device: str | None = None,
) -> dict[str, Any]:
    """Scores runs, or folders of runs, under one protocol, and tests their differences in `metric`.

    Args:
        paths: Run folders, or folders of them. Every model must have been run on every data set.
        metric: What is tested and ranked. By default, the first that every run has of `t_map`,
            `otd`, `otd_trimmed`, `log_likelihood`, `rmse`, `mse` and the other scores.
        horizon: Also scores forecasts of each sequence's last N events.
        window: The duration of those forecasts, as in `evaluate`.
        protocol: `"hotpp"` scores forecasts from many origins, as in `evaluate`.
        tolerance: With that protocol, how far a forecast may be from its event.
        samples: The futures drawn for each history (128).
        plot: An image file for the critical-difference plot.
        overwrite: Replaces that file.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.

    Returns:
        A dict with the `rows` of means and standard deviations, the `metric` that was tested, and
        the `paired` and `friedman` tests.

    Raises:
        InputError: The runs differ in their data, or one lacks the metric.

    Examples:
        Runs of one model with different settings count as different models:

        >>> log = models.simulate(sequences=30, events=20, out="log.csv")
        >>> fast = models.fit("log.csv", "runs/fast", model="hawkes", settings={"decay": 2.0})
        >>> slow = models.fit("log.csv", "runs/slow", model="hawkes", settings={"decay": 0.1})
        >>> result = models.compare(["runs"])
        >>> result["metric"]
        'log_likelihood'
        >>> [row["model"] for row in result["rows"]]
        ['hawkes decay=2.0', 'hawkes decay=0.1', 'constant', 'markov']
    """
    if plot is not None:
        files.check_free(files.path_of(plot), overwrite)
    if metric == "coverage":
        raise InputError(
            f"`metric=coverage` cannot be ranked: it is best at {LEVEL}, not at either end"
        )
    run_folders = _arrange(_manifests([paths] if isinstance(paths, str | Path) else paths))
    options: dict[str, Any] = {
        "horizon": horizon,
        "window": window,
        "protocol": protocol,
        "tolerance": tolerance,
        "samples": samples,
        "device": device,
    }
    scores = {name: _scored(name, models, options) for name, models in run_folders.items()}
    results = [result for models in scores.values() for result in _results(models)]
    metric = _chosen_metric(metric, results)
    metrics = [
        name
        for name in dict.fromkeys([metric, *METRICS, "coverage"])
        if any(x.get(name) is not None for x in results)
    ]
    rows = [row for data, models in scores.items() for row in _rows(data, models, metrics)]
    comparison = {"metric": metric, "metrics": metrics, "rows": rows, **_tests(scores, metric)}
    if plot is not None:
        from python_models.reporting.ranks import critical_difference

        if comparison["friedman"] is None:
            raise InputError("`plot` needs three models that differ, on two data sets or two seeds")
        with files.replacing(files.path_of(plot)) as partial:
            critical_difference(comparison["friedman"]).savefig(
                partial, format=Path(plot).suffix[1:] or "png"
            )
    return comparison
