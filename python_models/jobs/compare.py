"""The job `compare`."""

import functools
import itertools
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from python_models import files
from python_models.data.durations import Length
from python_models.data.options import PACE_OPTIONS
from python_models.errors import InputError
from python_models.evaluation import significance
from python_models.evaluation.horizon import LEVEL
from python_models.jobs import data as datasets
from python_models.jobs.evaluate import Scores, evaluate
from python_models.jobs.reader import RunReader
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
# Keys among the scores that an error does not offer as the `metric`.
NOT_SUGGESTED = ("events", "windows", "histories", "censored", "coverage")
# What a metric needs before `evaluate` gives it.
NEEDED = {
    "t_map": "`protocol='hotpp'`",
    "otd": "a `horizon`",
    "otd_trimmed": "a `horizon`, and no `window`",
}
# The runs on one data set, by the model's label and then by seed.
FolderTable = dict[str, dict[int, Path]]
ScoreTable = dict[str, dict[int, Scores]]


def _run_folders(path: Path) -> list[Path]:
    """The runs anywhere under `path`, or else `path` itself."""
    if (path / folders.MANIFEST).exists():
        return [path]
    inside = [file.parent for file in sorted(path.rglob(folders.MANIFEST))]
    return [folder for folder in inside if folder.name not in UNFINISHED] or [path]


def _manifests(paths: Iterable[str | Path]) -> dict[Path, runs.Manifest]:
    found = [folder for path in paths for folder in _run_folders(files.path_of(path))]
    return {folder: runs.read_manifest(folder) for folder in found}


def _choices(manifest: runs.Manifest) -> dict[str, object]:
    options = manifest.data.options
    pace = {keyword: options.get(keyword, "auto") for keyword in PACE_OPTIONS}
    return manifest.settings | pace | {"timezone": options.get("timezone")}


def _label(manifest: runs.Manifest, all_runs: Iterable[runs.Manifest]) -> str:
    """The model's name, and the settings in which its runs differ."""
    same_model = [_choices(other) for other in all_runs if other.model == manifest.model]
    differences = [
        f"{name}={value}"
        for name, value in _choices(manifest).items()
        if any(other.get(name, value) != value for other in same_model)
    ]
    return " ".join([manifest.model, *differences])


def _by_data_set(manifests: dict[Path, runs.Manifest]) -> dict[str, FolderTable]:
    """A data set is known by its hash, and is named after the file of its first run."""
    tables: dict[str, FolderTable] = {}
    name_of_hash: dict[str, str] = {}
    first_run_on: dict[str, Path] = {}
    for folder, manifest in manifests.items():
        data = manifest.data
        if data.source is None:
            raise InputError(f"{folder} was fitted on a DataFrame, which compare cannot read again")
        if data.hash not in name_of_hash:
            name = Path(data.source).name
            if name in first_run_on:
                other = first_run_on[name]
                raise InputError(
                    f"{folder} and {other} differ in the data, split or protocol of {name}"
                )
            name_of_hash[data.hash] = name
            first_run_on[name] = folder
        table = tables.setdefault(name_of_hash[data.hash], {})
        by_seed = table.setdefault(_label(manifest, manifests.values()), {})
        if manifest.seed in by_seed:
            other = by_seed[manifest.seed]
            raise InputError(f"{folder} and {other} have the same model, data and seed")
        by_seed[manifest.seed] = folder
    return tables


def _check_comparable(tables: dict[str, FolderTable], run_count: int) -> None:
    if not tables:
        raise InputError("there is no run to compare")
    if run_count > 1 and len(tables) == run_count:
        raise InputError(f"these runs are all on different data: {', '.join(tables)}")
    for name, table in tables.items():
        for other_table in tables.values():
            if absent := sorted(set(other_table) - set(table)):
                raise InputError(
                    f"the models were run on different data: {absent[0]} has no run on {name}"
                )


def _all_scores(table: ScoreTable) -> list[Scores]:
    return [scores for by_seed in table.values() for scores in by_seed.values()]


def _check_same_events(name: str, results: list[Scores]) -> None:
    counts = {result.get("events", result.get("windows")) for result in results}
    if len(counts) > 1:
        raise InputError(
            f"these runs would be scored on different parts of {name}, as one that began from "
            "another run has seen some of its test split. Compare runs that were fitted afresh."
        )


def _scored(name: str, table: FolderTable, evaluate_run: Callable[..., Scores]) -> ScoreTable:
    """From the run folders of one data set to their scores.

    Each run draws with its own seed. With one seed for all, the draws' luck would be missing from
    the spread, and would pass for a difference between models.
    """
    by_zone: dict[str | None, datasets.Data] = {}  # these runs have one hash, and share data

    def score(folder: Path) -> Scores:
        run = runs.open_run(folder)
        zone = run.manifest.data.options.get("timezone")
        if zone not in by_zone:
            by_zone[zone] = RunReader.of(run).read()
        return evaluate_run(run, data=by_zone[zone], seed=run.manifest.seed)

    scored = {
        model: {seed: score(folder) for seed, folder in by_seed.items()}
        for model, by_seed in table.items()
    }
    _check_same_events(name, _all_scores(scored))
    return scored


def _chosen_metric(metric: str | None, results: list[Scores]) -> str:
    # A baseline's keys are the metrics alone, without "model", "part" and the like.
    any_baseline = next(iter(results[0]["baselines"].values()))
    common = [key for key in any_baseline if all(x.get(key) is not None for x in results)]
    metric = metric or next((name for name in METRICS if name in common), None)
    if metric is None:
        raise InputError("these runs have no metric in common")
    if metric in common:
        return metric
    offered = [key for key in common if key not in NOT_SUGGESTED]
    lacking = sorted({result["model"] for result in results if result.get(metric) is None})
    hint = f"It needs {NEEDED[metric]}. " if metric in NEEDED and metric not in results[0] else ""
    raise InputError(
        f"not every run has the metric {metric!r}: those of {', '.join(lacking)} lack it. "
        f"{hint}All have: {', '.join(offered) or 'none'}"
    )


def _shown_metrics(ranked: str, results: list[Scores]) -> list[str]:
    """The ranked metric, and then every other that some run has."""
    candidates = dict.fromkeys([ranked, *METRICS, "coverage"])
    return [name for name in candidates if any(x.get(name) is not None for x in results)]


def _row(
    data: str, model: str, results: list[Scores], metrics: list[str], trivial: bool
) -> dict[str, object]:
    row: dict[str, object] = {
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


def _rows(data: str, table: ScoreTable, metrics: list[str]) -> list[dict[str, object]]:
    """The models, and then the trivial predictors, as they scored beside the last one's seeds."""
    rows = [
        _row(data, model, list(by_seed.values()), metrics, trivial=False)
        for model, by_seed in table.items()
    ]
    last_by_seed = list(table.values())[-1]
    baselines = [result["baselines"] for result in last_by_seed.values()]
    for name in baselines[0]:
        results = [of_seed[name] for of_seed in baselines]
        rows.append(_row(data, name, results, metrics, trivial=True))
    return rows


def _over_seeds(table: ScoreTable, metric: str) -> dict[str, list[float]]:
    """Each model's score at the seeds that all models have."""
    seeds = sorted(set.intersection(*map(set, table.values())))
    return {model: [table[model][seed][metric] for seed in seeds] for model in sorted(table)}


def _over_data_sets(tables: list[ScoreTable], metric: str) -> dict[str, list[float]]:
    """Each model's mean score on each data set."""

    def mean(by_seed: dict[int, Scores]) -> float:
        return statistics.fmean(scores[metric] for scores in by_seed.values())

    return {model: [mean(table[model]) for table in tables] for model in sorted(tables[0])}


def _tests(tables: dict[str, ScoreTable], metric: str) -> dict[str, Any]:
    """Within a data set, pairs are seeds. Across data sets, they are each one's mean."""
    samples = {data: _over_seeds(table, metric) for data, table in tables.items()}
    if len(tables) > 1:
        ranked = _over_data_sets(list(tables.values()), metric)
        samples["all data sets"] = ranked
    else:
        [ranked] = samples.values()
    pairs = [
        {"data": data, "a": a, "b": b, **significance.paired(scores[a], scores[b])}
        for data, scores in samples.items()
        for a, b in itertools.combinations(scores, 2)
        if scores[a]
    ]
    friedman = significance.friedman(ranked, significance.is_higher_better(metric))
    return {"paired": pairs, "friedman": friedman}


def _write_plot(plot: str | Path, comparison: dict[str, Any]) -> None:
    from python_models.reporting.ranks import critical_difference  # matplotlib is slow to import

    friedman = comparison["friedman"]
    if friedman is None:
        raise InputError("`plot` needs three models that differ, on two data sets or two seeds")
    image_format = Path(plot).suffix[1:] or "png"
    with files.replacing(files.path_of(plot)) as partial:
        critical_difference(friedman).savefig(partial, format=image_format)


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
    manifests = _manifests([paths] if isinstance(paths, str | Path) else paths)
    folder_tables = _by_data_set(manifests)
    _check_comparable(folder_tables, run_count=len(manifests))

    evaluate_run = functools.partial(
        evaluate,
        horizon=horizon,
        window=window,
        protocol=protocol,
        tolerance=tolerance,
        samples=samples,
        device=device,
    )
    tables = {name: _scored(name, table, evaluate_run) for name, table in folder_tables.items()}
    results = [scores for table in tables.values() for scores in _all_scores(table)]
    metric = _chosen_metric(metric, results)
    metrics = _shown_metrics(metric, results)
    rows = [row for name, table in tables.items() for row in _rows(name, table, metrics)]
    comparison = {"metric": metric, "metrics": metrics, "rows": rows, **_tests(tables, metric)}
    if plot is not None:
        _write_plot(plot, comparison)
    return comparison
