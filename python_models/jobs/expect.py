"""The job `expect`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from python_models.data.durations import Length
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.forecasting import tables
from python_models.forecasting.expectation import Expectation, central
from python_models.forecasting.forecaster import MOST_EVENTS, Drawn, Forecaster, usual_samples
from python_models.forecasting.request import MAX_SAMPLES
from python_models.jobs import keywords, questions, running
from python_models.jobs.output import Output
from python_models.jobs.reader import RunReader
from python_models.settings import check_count, check_seed
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run


@dataclass(frozen=True)
class _Totals:
    """Sums over sequences."""

    counts: Tensor  # [S]: the events in each future
    amounts: Tensor  # [S]
    sequences: int = 0
    active: float = 0.0  # the sequences that are expected to have an event
    expected: float = 0.0  # events
    amount: float = 0.0  # of those events

    @classmethod
    def empty(cls, samples: int) -> "_Totals":
        zeros = torch.zeros(samples, dtype=torch.float64)
        return cls(counts=zeros, amounts=zeros)

    @classmethod
    def of(cls, expected: Expectation) -> "_Totals":
        counts = expected.counts
        amount = expected.amount
        return cls(
            counts=counts.totals,
            amounts=torch.zeros_like(counts.totals) if amount is None else amount.totals,
            sequences=len(expected.chance),
            active=float(expected.any_chance.sum()),
            expected=float(counts.mean.sum()),
            amount=0.0 if amount is None else float(amount.mean.sum()),
        )

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(**{name: x + getattr(other, name) for name, x in vars(self).items()})

    def as_attrs(self, level: float, with_amounts: bool) -> dict[str, float]:
        low, high = central(self.counts, level, 0)
        totals = {
            "sequences": self.sequences,
            "expected_active": self.active,
            "expected_total": self.expected,
            "total_low": int(low),
            "total_high": int(high),
        }
        if not with_amounts:
            return totals
        low, high = central(self.amounts, level, 0)
        return totals | {
            "amount_total": self.amount,
            "amount_total_low": float(low),
            "amount_total_high": float(high),
        }


def _rows_and_totals(drawn: Drawn, level: float, by_type: bool) -> tuple[pd.DataFrame, _Totals]:
    expected = drawn.expectation(level, by_type)
    writer = tables.ColumnWriter(drawn.block.data)
    rows = tables.expectation_table(writer, drawn.cohort.histories, expected, by_type)
    return rows, _Totals.of(expected)


def check_draws(
    samples: int | None, level: float, seed: int, max_events: int | None = None
) -> None:
    questions.check_level(level)
    check_seed(seed)
    if samples is not None:
        check_count("samples", samples, 1, MAX_SAMPLES)
    if max_events is not None:
        check_count("max_events", max_events, 1, MOST_EVENTS)


@running.job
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
    output = Output(out, overwrite, keep)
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
    samples = samples or usual_samples(opened.model, dataset, period)
    forecaster = Forecaster(
        opened.model,
        opened.manifest.data.pace,
        period,
        samples=samples,
        seed=seed,
        max_events=max_events,
        with_closed_forms=True,
    )
    answer = functools.partial(_rows_and_totals, level=level, by_type=by is not None)
    total = _Totals.empty(samples)
    with output:
        for parts in forecaster.answers(dataset, answer, "expect" if progress else None):
            output.add_in_order([rows for rows, _ in parts])
            total = sum((totals for _, totals in parts), start=total)
    forecaster.doubts.warn(total.expected)
    attrs = total.as_attrs(level, dataset.has_amounts)
    return output.table(**dataset.now_attrs(), level=level, samples=samples, **attrs)
