"""The job `backtest`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from python_models import files
from python_models.data.durations import Length, read_duration
from python_models.data.events.dataset import EventData
from python_models.data.events.hiding import Hidden, Holdout, WholeLog
from python_models.data.formats.source import Source
from python_models.data.sequences import Array
from python_models.errors import InputError
from python_models.evaluation.backtest import MODEL, Course, Fold, Result, verdict
from python_models.evaluation.rules import RULES, Answer, Past, Rule
from python_models.events.base import EventModel
from python_models.forecasting.period import Period, Tally
from python_models.jobs import blocks, expect, questions, training
from python_models.jobs import data as datasets
from python_models.jobs.training import Recipe
from python_models.progress import Meter
from python_models.settings import check_count
from python_models.training import memory, processes
from python_models.training.run import Trained

MOST_FOLDS = 100
MARKS = 24  # the times at which the page compares totals


def _trained(
    recipe: Recipe, source: Source, past: EventData, device: torch.device, progress: bool
) -> Trained:
    """Validation chooses the number of epochs. The model is then trained anew, on all of `past`."""
    if not all(past.splits[split].count for split in ("train", "valid")):
        raise InputError(
            f"too little is left to learn from before the cut at {past.observed_until()}. "
            "Pass a shorter `window`, or fewer `folds`."
        )
    manifest, data = training.plan(recipe, source, past)
    with training.seeded(recipe.seed, device):
        model, train, valid = training.start(manifest, data)
        trial = training.trainer_for(model.to(device), recipe.seed, data)
        trial.fit(train, valid, lambda: None, progress)
    assert isinstance(data, EventData)
    data = training.on_all(data)
    with training.seeded(recipe.seed, device):
        model, train, _ = training.start(manifest, data)
        trainer = training.trainer_for(model.to(device), recipe.seed, data)
        trainer.repeat(trial.notes, train, progress)
    model.load_state_dict(trainer.best)
    training.note_if_simplified(trial)
    return Trained.of(None, manifest, model, trial.notes)


class _Forecast(NamedTuple):
    """What the model says of some sequences."""

    owners: Array
    answer: Answer
    drawn: Array  # [marks - 1]: the mean number of events drawn between neighbouring marks


def _forecast_of(part: expect.Part, first: int, marks: Array) -> _Forecast:
    histories, found = part.cohort.histories, part.expectation
    count = found.counts
    answer = Answer(
        expected=count.mean[:, 0].numpy(),
        chance=found.chance[:, 0].numpy(),
        low=count.low[:, 0].numpy(),
        high=count.high[:, 0].numpy(),
        inside=count.inside[:, 0].numpy(),
        amount=None if found.amount is None else found.amount.mean[:, 0].numpy(),
    )
    silences = histories.now() - histories.as_stamped[histories.stops - 1]
    delays = (part.futures.times.numpy() - silences[:, None, None])[part.futures.real().numpy()]
    drawn = _between(delays, marks) / part.futures.times.shape[1]
    return _Forecast(first + histories.owners, answer, drawn)


def _between(delays: Array, marks: Array) -> Array:
    """An event on a mark, but for rounding, comes after it."""
    return np.bincount(
        np.searchsorted(marks[1:-1], delays + 1e-6 * marks[1]), minlength=len(marks) - 1
    )


def _marks(past: EventData, hidden: Hidden) -> Array:
    """Times since the cut, from 0 to the end. With ticks, each is a whole number of them."""
    length = hidden.lengths.max()
    marks = np.linspace(0, length, MARKS + 1)
    if past.tick is not None and past.latest_end is not None:
        starts = past.tick.start(past.tick.number(past.latest_end + marks[1:-1]))
        marks = np.unique([0, *(starts - past.latest_end).clip(0, length), length])
    return marks


@dataclass(frozen=True)
class _Backtest:
    source: Source
    log: WholeLog
    recipe: Recipe
    period: Period
    samples: int | None
    level: float
    device: torch.device
    progress: bool
    with_courses: bool

    def _ask(self, run: Trained, past: EventData, period: Period, marks: Array) -> _Forecast:
        samples = self.samples or expect.usual_samples(run, past, period)
        question = expect.Question(run, period, samples, self.level, self.recipe.seed)

        def answer(block: blocks.Block, meter: Meter) -> tuple[list[_Forecast], Tally]:
            tally = Tally()
            parts = question.parts(block, meter, tally)
            return [_forecast_of(part, block.first, marks) for part in parts], tally

        parts: list[_Forecast] = []
        total = Tally()
        for forecast, tally in blocks.answered(past, answer, "expect" if self.progress else None):
            parts += forecast
            total.add(tally)
        datasets.announce(total.notes(len(past.sequences)))
        owners = np.concatenate([part.owners for part in parts])
        joined = Answer.joined([part.answer for part in parts]).of(owners.argsort())
        return _Forecast(np.sort(owners), joined, np.sum([part.drawn for part in parts], 0))

    def _course(
        self,
        past: EventData,
        hidden: Hidden,
        marks: Array,
        forecast: _Forecast,
        rules: dict[str, Rule],
    ) -> Course:
        drawn = np.append(0, forecast.drawn.cumsum())
        totals = {MODEL: drawn * forecast.answer.expected.sum() / max(drawn[-1], 1e-300)}
        for name, rule in rules.items():
            answers = (rule(hidden.lengths.clip(max=mark)) for mark in marks)
            totals[name] = np.array([answer.expected.sum() for answer in answers])
        true = np.append(0, _between(hidden.delays, marks).cumsum())
        return Course(past.clock.as_dates((past.latest_end or 0) + marks), true, totals)

    def fold(self, holdout: Holdout, is_last: bool) -> Fold:
        past = self.log.past(holdout)
        hidden = self.log.hidden(holdout, is_last)
        marks = _marks(past, hidden)
        run = _trained(self.recipe, self.source, past, self.device, self.progress)
        one_end = np.ptp(holdout.ends) == 0
        period = Period(until=holdout.ends[0]) if one_end else self.period
        forecast = self._ask(run, past, period, marks)
        known = Past.of(past.sequences, past.has_amounts)
        rules = {name: fit(known, self.level) for name, fit in RULES.items()}
        answers = {name: rule(hidden.lengths) for name, rule in rules.items()}
        course = self._course(past, hidden, marks, forecast, rules) if self.with_courses else None
        count = len(past.sequences)
        amounts = hidden.amounts
        return Fold(
            now=str(past.observed_until()),
            counts=np.bincount(hidden.owners, minlength=count),
            amounts=None if amounts is None else np.bincount(hidden.owners, amounts, count),
            answers={MODEL: forecast.answer, **answers},
            course=course,
        )


def _write_page(path: Path, result: Result, folds: list[Fold], title: str) -> None:
    from python_models.reporting import backtest as page  # matplotlib is slow to import

    files.write_bytes(path, page.render(result, folds, title).encode())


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
    settings: Mapping[str, Any] | None = None,
    samples: int | None = None,
    level: float = 0.8,
    out: str | Path | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    **read: Any,
) -> Result:
    """Hides the end of a log, fits on the rest, and scores `expect` beside three simple rules.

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
        overwrite: Replaces that page.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows progress on standard error.
        **read: How to read the data, as in `fit`.

    Returns:
        The scores that Questions in the manual lists. `baselines` has the same for `own_rate`,
        `pooled_rate` and `bg_nbd`, `folds` has each fold's, and `verdict` says who won.

    Raises:
        InputError: Too little is left before the cut, or the data or an argument cannot be used.

    Examples:
        The log ends at 9, so each of the 20 sequences has its events at 7, 8 and 9 hidden:

        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> result = models.backtest(log, model="hawkes", window=2.5)
        >>> result["now"], result["true_total"]
        ('6.5', 60)
        >>> list(result["baselines"])
        ['own_rate', 'pooled_rate', 'bg_nbd']
    """
    datasets.check_keywords(backtest, read)
    check_count("folds", folds, 1, MOST_FOLDS)
    expect.check_draws(samples, level, seed, None)
    target = processes.start(device)
    path = None if out is None else files.path_of(out)
    if path is not None:
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: `out` is a page, so its name must end in .html")
        processes.on_first(lambda: files.check_free(path, overwrite))
    recipe = Recipe.of(model, seed, training.given_settings(config, settings, epochs), read)
    if not issubclass(recipe.kind, EventModel):
        raise InputError(f"backtest is for event models, and {recipe.name} is a series model")
    data = datasets.checked(data)
    log = WholeLog.read(data, recipe.options)
    datasets.show_reading(log.data, progress)
    if window is None:
        window = log.usual_window(folds)
        datasets.announce([f"window: {window}, so that a fifth of the log is hidden (`window`)"])
    duration = read_duration(window, log.data.clock)
    holdouts = log.holdouts(duration, folds)
    gaps = log.data.sequences.gaps()
    questions.note_tiny_window(log.data, window, gaps.mean() if len(gaps) else 0)

    job = _Backtest(
        source=data,
        log=log,
        recipe=recipe,
        period=Period(duration),
        samples=samples,
        level=level,
        device=target,
        progress=progress,
        with_courses=path is not None,
    )
    done = [job.fold(holdout, is_last=holdout is holdouts[-1]) for holdout in holdouts]
    pooled = Fold.pooled(done)
    result: Result = {
        "model": recipe.name,
        "level": level,
        **pooled.comparison(),
        "folds": [fold.comparison() for fold in done],
        "winner": pooled.ranked()[0],
        "verdict": verdict(pooled),
    }
    if path is not None:
        title = f"Backtest of {recipe.name} on {datasets.title(data)}"
        processes.on_first(lambda: _write_page(path, result, done, title))
    return result
