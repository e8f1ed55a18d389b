"""The job `backtest`."""

import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from python_models import files, notes
from python_models.data.durations import Length, read_duration
from python_models.data.events.dataset import EventData
from python_models.data.events.holdout import Hidden, Holdout, WholeLog
from python_models.data.formats.source import Source
from python_models.data.sequences import Array
from python_models.errors import InputError
from python_models.evaluation.backtest import MODEL, Course, Fold, NewEvents, Result
from python_models.evaluation.remaining import OpenCases, Outcomes, terminal_names, type_numbers
from python_models.evaluation.rules import RULES, Answer, Past, Rule
from python_models.evaluation.verdict import verdict
from python_models.events.base import EventModel
from python_models.forecasting.forecaster import Drawn, Forecaster, usual_samples
from python_models.forecasting.newcomers import Newcomers
from python_models.forecasting.period import Period
from python_models.forecasting.remaining import Closings
from python_models.forecasting.tables import Cells, ColumnWriter
from python_models.forecasting.totals import Grid, sums_of_new
from python_models.forecasting.window_total import WindowTotal
from python_models.jobs import data as datasets
from python_models.jobs import expect, keywords, questions, running, training
from python_models.jobs.fit import fit_as_read
from python_models.jobs.output import Output
from python_models.jobs.training import Recipe
from python_models.pace.arrivals import fit_arrivals
from python_models.settings import check_count
from python_models.training import memory, processes
from python_models.training.run import Trained

MOST_FOLDS = 100
MARKS = 24  # the times at which the page compares totals


def _trained(
    recipe: Recipe, source: Source, past: EventData, device: torch.device, progress: bool
) -> Trained:
    """As `fit(final=True)` would train it on the past."""
    if not all(past.splits[split].count for split in ("train", "valid")):
        raise InputError(
            f"too little is left to learn from before the cut at {past.observed_until()}. "
            "Pass a shorter `window`, or fewer `folds`."
        )
    return fit_as_read(recipe, source, past, device, progress=progress)


class _Forecast(NamedTuple):
    """What the model says of some sequences."""

    owners: Array
    answer: Answer
    drawn: Array  # [marks - 1]: the mean number of events drawn between neighbouring marks
    outcomes: Outcomes
    total: WindowTotal


def _forecast_of(drawn: Drawn, level: float, marks: Array, terminal: list[int]) -> _Forecast:
    histories = drawn.cohort.histories
    futures = drawn.futures
    expectation, total = drawn.expected(level)
    count = expectation.counts
    answer = Answer(
        expected=count.mean[:, 0].numpy(),
        chance=expectation.chance[:, 0].numpy(),
        low=count.low[:, 0].numpy(),
        high=count.high[:, 0].numpy(),
        inside=count.inside[:, 0].numpy(),
        amount=None if expectation.amount is None else expectation.amount.mean[:, 0].numpy(),
    )
    silences = histories.now() - histories.last_stamps
    delays = futures.times.numpy() - silences[:, None, None]  # since the cut
    samples = futures.times.shape[1]
    by_mark = _count_between(delays[futures.real().numpy()], marks) / samples
    outcomes = Outcomes.drawn(Closings.of(histories, futures), terminal)
    return _Forecast(drawn.block.first + histories.owners, answer, by_mark, outcomes, total)


def _count_between(delays: Array, marks: Array) -> Array:
    """The events between neighbouring marks. One that is on a mark, but for rounding, comes after it."""
    intervals = np.searchsorted(marks[1:-1], delays + 1e-6 * marks[1])
    return np.bincount(intervals, minlength=len(marks) - 1)


def _at_risk(past: EventData, ahead: Array) -> Array:
    """For how much of the time `ahead` of its cut each sequence is watched, and has not ended."""
    sequences = past.sequences
    if sequences.pauses is not None:
        cuts = sequences.until()
        ahead = sequences.time_watched(cuts, cuts + ahead)
    return np.where(sequences.have_ended(), 0, ahead)


def _marks(past: EventData, hidden: Hidden) -> Array:
    """Times since the cut, from 0 to the end. With ticks, each is a whole number of them."""
    length = hidden.lengths.max()
    marks = np.linspace(0, length, MARKS + 1)
    if past.tick is not None and past.latest_end is not None:
        starts = past.tick.start(past.tick.number(past.latest_end + marks[1:-1]))
        marks = np.unique([0, *(starts - past.latest_end).clip(0, length), length])
    return marks


def _rows(whole: EventData, past: EventData, fold: Fold) -> pd.DataFrame:
    """What happened to each sequence, beside what the model and the rules expected."""
    writer = ColumnWriter(replace(past, source_dtypes=whole.source_dtypes))
    owners = past.sequences.owners
    answer = fold.answers[MODEL]
    columns: dict[str, Cells] = {
        "id": writer.ids(owners),
        "now": writer.times(past.sequences.until()),
        "true": fold.counts,
        "chance": answer.chance,
        "expected": answer.expected,
        "low": answer.low.astype(np.int64),
        "high": answer.high.astype(np.int64),
    }
    if fold.amounts is not None and answer.amount is not None:
        columns |= {"true_amount": fold.amounts, "amount": answer.amount}
    columns |= {name: fold.answers[name].expected for name in RULES}
    return writer.table(columns, owners, ["id"])


@dataclass(frozen=True)
class _Backtest:
    """What all folds share."""

    source: Source
    log: WholeLog
    recipe: Recipe
    period: Period
    samples: int | None
    level: float
    device: torch.device
    progress: bool
    with_courses: bool  # the totals over time, which only the page shows
    rows: Output  # of each sequence in each fold

    def _new_events(
        self, run: Trained, past: EventData, forecaster: Forecaster, hidden: Hidden
    ) -> NewEvents | None:
        stop = forecaster.period.until
        if stop is None:  # each sequence has a cut of its own
            return None
        arrivals = fit_arrivals(past, run.manifest.data.pace, self.recipe.reader.options)
        newcomers = Newcomers.until(stop, past, arrivals, forecaster.samples, forecaster.seed)
        sums = sums_of_new(forecaster, newcomers, Grid.of(past, np.array([past.latest_end, stop])))
        return NewEvents(float(sums.expected.sum()), hidden.of_new)

    def _ask(self, forecaster: Forecaster, past: EventData, marks: Array) -> _Forecast:
        terminal = type_numbers(past, terminal_names(self.log.data))
        answer = functools.partial(_forecast_of, level=self.level, marks=marks, terminal=terminal)
        by_block = forecaster.answers(
            past, answer, "expect" if self.progress else None, with_closed_forms=True
        )
        parts = [part for block in by_block for part in block]
        owners = np.concatenate([part.owners for part in parts])
        joined = Answer.joined([part.answer for part in parts]).of(owners.argsort())
        forecaster.doubts.warn(joined.expected.sum())
        drawn = np.sum([part.drawn for part in parts], axis=0)
        outcomes = Outcomes.joined([part.outcomes for part in parts]).of(owners.argsort())
        total = functools.reduce(operator.add, (part.total for part in parts))
        return _Forecast(np.sort(owners), joined, drawn, outcomes, total)

    def _course(
        self,
        past: EventData,
        hidden: Hidden,
        marks: Array,
        forecast: _Forecast,
        rules: dict[str, Rule],
    ) -> Course:
        drawn = np.append(0, forecast.drawn.cumsum())
        expected_total = forecast.answer.expected.sum()
        # The draws give the curve's shape, and it is scaled to end at the expected total.
        totals = {MODEL: drawn * expected_total / max(drawn[-1], 1e-300)}
        for name, rule in rules.items():
            answers = (rule(_at_risk(past, hidden.lengths.clip(max=mark))) for mark in marks)
            totals[name] = np.array([answer.expected.sum() for answer in answers])
        true = np.append(0, _count_between(hidden.delays, marks).cumsum())
        cut = past.latest_end or 0
        return Course(past.time_style.as_dates(cut + marks), true, totals)

    def fold(self, holdout: Holdout, is_last: bool) -> Fold:
        past = self.log.past(holdout)
        hidden = self.log.hidden(holdout, is_last)
        marks = _marks(past, hidden)
        run = _trained(self.recipe, self.source, past, self.device, self.progress)
        has_one_end = np.ptp(holdout.ends) == 0
        period = Period(until=holdout.ends[0]) if has_one_end else self.period
        samples = self.samples or usual_samples(run.model, past, period)
        forecaster = questions.window_forecaster(run, past, period, samples, self.recipe.seed)
        forecast = self._ask(forecaster, past, marks)
        known = Past.of(past.sequences, past.has_amounts)
        rules = {name: fit(known, self.level) for name, fit in RULES.items()}
        time_at_risk = _at_risk(past, hidden.lengths)
        answers = {name: rule(time_at_risk) for name, rule in rules.items()}
        course = self._course(past, hidden, marks, forecast, rules) if self.with_courses else None
        open_cases = None
        if self.log.data.sequences.terminal:
            open_cases = OpenCases.of(self.log.data, past, hidden, forecast.outcomes)
        count = len(past.sequences)
        amounts = hidden.amounts
        fold = Fold(
            now=str(past.observed_until()),
            counts=np.bincount(hidden.owners, minlength=count),
            amounts=None if amounts is None else np.bincount(hidden.owners, amounts, count),
            answers={MODEL: forecast.answer, **answers},
            level=self.level,
            drawn_totals=forecast.total.drawn().counts.numpy(),
            new_events=self._new_events(run, past, forecaster, hidden),
            course=course,
            open_cases=open_cases,
        )
        if self.rows.path is not None:
            self.rows.add(_rows(self.log.data, past, fold))
        return fold


def _write_page(path: Path, result: Result, folds: list[Fold], title: str) -> None:
    from python_models.reporting import backtest as page  # matplotlib is slow to import

    files.write_bytes(path, page.render(result, folds, title).encode())


def _page_path(out: str | Path, overwrite: bool) -> Path:
    path = files.path_of(out)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: `out` is a page, so its name must end in .html")
    processes.on_first(lambda: files.check_free(path, overwrite))
    return path


def _result(model: str, level: float, folds: list[Fold]) -> Result:
    pooled = Fold.pooled(folds)
    by_fold = [fold.comparison for fold in folds]
    return {
        "model": model,
        "level": level,
        **pooled.comparison,
        "folds": by_fold,
        "winner": pooled.ranked()[0],
        "verdict": verdict(pooled, by_fold),
    }


@running.job
@memory.advising(memory.SMALLER_MODEL)
def backtest(
    data: Source,
    *,
    window: Length | None = None,
    folds: int = 1,
    model: str | None = None,
    seed: int = 0,
    epochs: int | None = None,
    config: str | Path | None = None,
    settings: Mapping[str, object] | None = None,
    samples: int | None = None,
    level: float = 0.8,
    out: str | Path | None = None,
    rows_out: str | Path | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    **read: object,
) -> Result:
    """Hides the end of a log, fits on the rest, and scores `expect` beside five simple rules.

    The model is the one that `fit(final=True)` gives on the log before the cut.

    Args:
        data: A DataFrame, a file, a folder or a hub address.
        window: How much is hidden: a number in the data's unit, or text like `"90d"`. By default,
            the folds share the last fifth of the log.
        folds: Does this for that many windows in a row, with a fit for each.
        model: An event model. By default, `hawkes-attention`.
        seed: The seed of the fit and of the random draws.
        epochs: The most passes over the training data. It overrides `settings`.
        config: A TOML or JSON file of settings.
        settings: The model's settings, which override `config`.
        samples: The futures drawn for each sequence, as in `expect`.
        level: The least share of futures inside each interval.
        out: An HTML page to write, with actual against forecast over time, and calibration.
        rows_out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file to write, with a row for each
            sequence in each fold: what happened, and what the model and each rule expected.
        overwrite: Replaces those files.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows progress on standard error.
        **read: How to read the data, as in `fit`.

    Returns:
        The scores that Questions in the manual lists. `baselines` has the same for each rule, and
        `folds` for each fold. `verdict` says who won, and how far off the total was. With `terminal`,
        `remaining` scores when and how the open cases close.

    Raises:
        InputError: Too little is left before the cut, or the data or an argument cannot be used.

    Examples:
        The log ends at 9, so each of the 20 sequences has its events at 8 and 9 hidden:

        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> result = models.backtest(log, model="hawkes", window=2)
        >>> result["now"], result["true_total"]
        ('7', 40)
        >>> list(result["baselines"])
        ['own_rate', 'pooled_rate', 'bg_nbd', 'last_window', 'pareto_nbd']
    """
    keywords.check_keywords(backtest, read)
    check_count("folds", folds, 1, MOST_FOLDS)
    expect.check_draws(samples, level, seed)
    target = processes.start(device)
    path = None if out is None else _page_path(out, overwrite)
    rows = Output(rows_out, overwrite, keep=False)
    rows.check_apart_from(data)
    recipe = Recipe.of(model, seed, training.given_settings(config, settings, epochs), read)
    if not issubclass(recipe.kind, EventModel):
        raise InputError(f"backtest is for event models, and {recipe.name} is a series model")
    data = datasets.checked(data)
    log = recipe.reader.whole_log(data)
    datasets.show_reading(log.data, progress)
    if window is None:
        window = log.usual_window(folds)
        notes.guess(f"window: {window}, so that a fifth of the log is hidden (`window`)")
    duration = read_duration(window, log.data.time_style)
    holdouts = log.holdouts(duration, folds)
    if np.ptp(holdouts[-1].ends):
        notes.guess(
            "cut: each sequence has its own, a `window` before its own end. The latest is shown"
        )
    gaps = log.data.sequences.gaps()
    questions.note_tiny_window(log.data, window, gaps.mean() if len(gaps) else 0)

    job = _Backtest(
        source=data,
        log=log,
        recipe=recipe.as_final(),
        period=Period(duration),
        samples=samples,
        level=level,
        device=target,
        progress=progress,
        with_courses=path is not None,
        rows=rows,
    )
    with rows:
        scored_folds = [job.fold(holdout, is_last=holdout is holdouts[-1]) for holdout in holdouts]
    result = _result(recipe.name, level, scored_folds)
    if path is not None:
        title = f"Backtest of {recipe.name} on {datasets.title(data)}"
        processes.on_first(lambda: _write_page(path, result, scored_folds, title))
    return result
