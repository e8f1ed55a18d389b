"""The job `expect`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from python_models.data.durations import Length
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.events.base import IntensityModel
from python_models.forecasting import tables
from python_models.forecasting.expectation import Expectation, central, expectation
from python_models.forecasting.futures import Futures
from python_models.forecasting.outlook import closed_forms
from python_models.forecasting.period import Cohort, Period, Tally
from python_models.forecasting.request import MAX_SAMPLES
from python_models.forecasting.rollout import roll_out
from python_models.jobs import blocks, gpu, keywords, questions
from python_models.jobs import data as datasets
from python_models.jobs.reader import RunReader
from python_models.progress import Meter
from python_models.settings import check_count, check_seed
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run

# The default number of futures lies between these.
FEWEST_SAMPLES = 128
MOST_SAMPLES = 1024
USUAL_DRAWS = 2**22  # futures and their events; a small log gets more samples, up to about this
# The default number of events at which a future is cut off lies between these.
FEWEST_EVENTS = 2_000
MOST_EVENTS = 1_000_000
HEADROOM = 10  # a future may have this many times the events that its history's rate gives


def _rough_counts(cohort: Cohort) -> np.ndarray:
    """The events in each history's window, if it went on at its rate so far."""
    watched, asked = cohort.watched_and_asked()
    return cohort.histories.lengths * asked / np.maximum(watched, asked / HEADROOM)


def usual_samples(run: Trained, data: EventData, period: Period) -> int:
    """The default `samples`: more for a small log, where they cost little."""
    if isinstance(run.model, IntensityModel) and run.model.has_closed_counts:
        return FEWEST_SAMPLES
    first_block = data.block(0, min(len(data.sequences), blocks.BLOCK_SEQUENCES))  # stands for all
    counts = _rough_counts(period.cohort(first_block, first_block.sequences.calendar))
    mean_count = counts.mean() if len(counts) else 0
    draws_per_sample = len(data.sequences) * (1 + mean_count)
    power_of_two = 2 ** np.round(np.log2(USUAL_DRAWS / draws_per_sample))
    return int(np.clip(power_of_two, FEWEST_SAMPLES, MOST_SAMPLES))


class Part(NamedTuple):
    """The answer for some sequences of a block."""

    cohort: Cohort
    futures: Futures
    expectation: Expectation


@dataclass(frozen=True)
class Question:
    """What `expect` is asked. `backtest` asks it too."""

    run: Trained
    period: Period
    samples: int
    level: float
    seed: int
    by_type: bool = False
    max_events: int | None = None

    def _event_limit(self, cohort: Cohort) -> int:
        needed = HEADROOM * _rough_counts(cohort).max(initial=0)
        return self.max_events or int(np.clip(needed, FEWEST_EVENTS, MOST_EVENTS))

    def parts(self, block: blocks.Block, meter: Meter, tally: Tally) -> Iterator[Part]:
        """Answers a block, some sequences at a time, and counts them in `meter` and `tally`."""
        model = self.run.model
        cohort = self.period.cohort(block.data, datasets.calendar_of(self.run.manifest, block.data))
        assert cohort.durations is not None
        tally.add(Tally.of(cohort))
        for rows, futures in roll_out(
            model,
            cohort.histories,
            self.samples,
            self._event_limit(cohort),
            cohort.durations,
            block.seed(self.seed),
            on_cut_off=tally.count_cut_off,
        ):
            outlook = None
            if isinstance(model, IntensityModel):
                outlook = closed_forms(model, cohort.histories[rows], cohort.durations[rows])
            num_types = model.statistics.num_types
            expected = expectation(futures, outlook, num_types, self.level, self.by_type)
            tally.expected += float(expected.counts.mean.sum())
            if expected.amount is not None:
                tally.amount += float(expected.amount.mean.sum())
            meter.advance(len(rows))
            yield Part(cohort.of(rows), futures, expected)


@dataclass
class _Totals:
    """Sums over sequences."""

    tally: Tally
    counts: Tensor  # [S]: the events in each future
    amounts: Tensor  # [S]
    active: float = 0.0  # the sequences that are expected to have an event

    @classmethod
    def empty(cls, samples: int) -> "_Totals":
        return cls(
            tally=Tally(),
            counts=torch.zeros(samples, dtype=torch.float64),
            amounts=torch.zeros(samples, dtype=torch.float64),
        )

    def add_part(self, expected: Expectation) -> None:
        self.counts += expected.counts.totals
        if expected.amount is not None:
            self.amounts += expected.amount.totals
        self.active += float(expected.any_chance.sum())

    def add(self, other: "_Totals") -> None:
        self.tally.add(other.tally)
        self.counts += other.counts
        self.amounts += other.amounts
        self.active += other.active

    def summary(self, level: float, with_amounts: bool) -> dict[str, float]:
        low, high = central(self.counts, level, 0)
        totals = {
            "sequences": self.tally.sequences,
            "expected_active": self.active,
            "expected_total": self.tally.expected,
            "total_low": int(low),
            "total_high": int(high),
        }
        if not with_amounts:
            return totals
        low, high = central(self.amounts, level, 0)
        return totals | {
            "amount_total": self.tally.amount,
            "amount_total_low": float(low),
            "amount_total_high": float(high),
        }


def _answer(question: Question, data: EventData, output: blocks.Output, progress: bool) -> _Totals:
    def answer(block: blocks.Block, meter: Meter) -> tuple[pd.DataFrame | None, _Totals]:
        writer = tables.TableWriter(block.data)
        totals = _Totals.empty(question.samples)
        parts = []
        for cohort, _, expected in question.parts(block, meter, totals.tally):
            totals.add_part(expected)
            part = tables.expectation_table(writer, cohort.histories, expected, question.by_type)
            parts.append(part)
        table = tables.in_order(parts) if parts else None
        return table, totals

    total = _Totals.empty(question.samples)
    with output:
        for table, totals in blocks.answered(data, answer, "expect" if progress else None):
            total.add(totals)
            if table is not None:
                output.add(table)
    return total


def check_draws(
    samples: int | None, level: float, seed: int, max_events: int | None = None
) -> None:
    questions.check_level(level)
    check_seed(seed)
    if samples is not None:
        check_count("samples", samples, 1, MAX_SAMPLES)
    if max_events is not None:
        check_count("max_events", max_events, 1, MOST_EVENTS)


@gpu.job
@memory.advising(memory.FEWER_DRAWS)
def expect(
    run: str | Path | Trained,
    data: Source | None = None,
    *,
    window: Length | None = None,
    until: object = None,
    by: str | None = None,
    now: object = None,
    level: float = 0.8,
    samples: int | None = None,
    max_events: int | None = None,
    seed: int = 0,
    sampling: Mapping[str, object] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    keep: bool | int = True,
    device: str | None = None,
    progress: bool = False,
    **read: object,
) -> pd.DataFrame:
    """Who will have an event in a coming stretch of time, how many, and worth how much.

    Args:
        run: A run, or its folder.
        data: The histories. By default, the data that the run was fitted on.
        window: The stretch, from now: a number in the data's unit, or text like `"30d"`.
        until: Or the time or date at which it ends.
        by: `"type"` gives a row for each sequence and type.
        now: When the stretch begins, given the silence so far: a time, or `"own"` for each
            sequence's last event. By default, the data's end of observation.
        level: The least share of futures inside each interval.
        samples: The futures drawn for each sequence: 128, and up to 1,024 for a small log.
        max_events: Where a future is cut off. By default, far above what the histories suggest.
        seed: The seed of the random draws.
        sampling: Overrides the model's sampling settings.
        out: A `.csv`, `.tsv`, `.xlsx`, `.parquet` or `.jsonl` file, written as the rows come.
        overwrite: Replaces that file.
        keep: Whether to return the rows too, or how many of the first.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows progress on standard error.
        **read: Overrides how the run reads data, with the keywords of `fit`.

    Returns:
        A row for each sequence, with its id, the `chance` of any event, the `expected` count, its
        interval from `low` to `high`, and `next_time`, the median time of the first event if one
        comes. With an amount, also the expected sum `amount`, `amount_low` and `amount_high`.
        The table's `attrs` has the totals, which Questions in the manual lists.

    Raises:
        InputError: The data is not like the run's, or an argument cannot be used.

    Examples:
        At a rate of 1, a window of 2 holds 2 events on average, and at least one with the chance
        `1 - exp(-2)`:

        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> table = models.expect(run, window=2)
        >>> table[["id", "chance", "expected"]].head(2).round(2)
           id  chance  expected
        0   0    0.86       2.0
        1   1    0.86       2.0
        >>> round(table.attrs["expected_total"])
        40
    """
    keywords.check_keywords(expect, read)
    if (window is None) == (until is None):
        raise InputError("pass either `window` or `until`, as in `window='30d'`")
    check_draws(samples, level, seed, max_events)
    target = processes.start(device)
    output = blocks.Output(out, overwrite, keep)
    opened = open_run(run, target, sampling)
    output.check_apart_from(opened.manifest.data.source if data is None else data)
    type_column = opened.manifest.data.vocabulary.get("roles", {}).get("type")
    if by not in (None, "type", type_column):
        raise InputError(f"`by` can only be type, got {by!r}")
    reader = RunReader.of(opened, read)
    dataset = reader.events(data, "expect")
    dataset = questions.as_of(reader, dataset, now)
    period = questions.period_of(reader, dataset, window, until)
    questions.note_limits(opened, dataset)
    samples = samples or usual_samples(opened, dataset, period)
    question = Question(
        opened,
        period,
        samples=samples,
        level=level,
        seed=seed,
        by_type=by is not None,
        max_events=max_events,
    )
    total = _answer(question, dataset, output, progress)
    total.tally.warn(len(dataset.sequences))
    totals = total.summary(level, dataset.has_amounts)
    return output.table(now=dataset.observed_until(), level=level, samples=samples, **totals)
