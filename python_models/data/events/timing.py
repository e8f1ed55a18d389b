"""Settles what a log's times mean: their tick, and how long each sequence was watched."""

import contextlib
from dataclasses import dataclass

import numpy as np

from python_models import notes
from python_models.clock.ticks import Tick, all_over_at, find_tick
from python_models.data.events.dataset import EventData
from python_models.data.events.log import Log
from python_models.data.events.observation import (
    FILE,
    LAST_EVENT,
    LOG,
    STATED,
    BeforeAnEvent,
    Observation,
    looks_cut_short,
    share_silent,
)
from python_models.data.options import HeldTable, ReadOptions
from python_models.data.rules import Rules
from python_models.data.sequences import Array, Sequences

MUCH_SILENCE = 0.2  # of the time, so that leaving it out moves the rates


@dataclass(frozen=True)
class RunTiming:
    """How a run read its data, beyond the options."""

    tick: Tick | None = None
    end_time: str | None = None  # a stored time, which holds unless the data has grown past it
    covariates: str | HeldTable | None = None  # its own, which hold until a scenario's begin


def tick_of(
    whole: Sequences,
    first: Log,
    options: ReadOptions,
    run_timing: RunTiming | None,
) -> Tick | None:
    """A run's own tick if the data keeps to it. Else the data's, if it is a table."""
    walls = first.time_style.possible_walls(options.timezone)
    if run_timing is None and first.watched is not None and first.watched.tick is not None:
        return first.watched.tick
    if not len(whole.times):
        return None if run_timing is None else run_timing.tick
    if run_timing is None:
        return find_tick(whole.times, whole.gaps(), walls) if first.is_table else None
    if run_timing.tick is None:
        return None
    ticks = [run_timing.tick]
    if run_timing.tick.dates_only:
        ticks += [run_timing.tick.model_copy(update={"wall": wall}) for wall in walls]
    tick = next((tick for tick in ticks if tick.fits(whole.times)), None)
    if tick is None and run_timing.tick.hides_weekdays:  # finer dates are still dates
        tick = find_tick(whole.times, whole.gaps(), walls)
    if tick is None:
        notes.warn(
            f"the run knows times by the {run_timing.tick.describe(first.time_style.unit)}, but these are "
            "finer. They are taken as exact"
        )
    return tick


def ends_of(
    whole: Sequences,
    split_of: Array,
    observation: Observation,
    run_timing: RunTiming | None,
    rules: Rules,
) -> tuple[str, Array | None]:
    """The rule for the end of observation, and each sequence's end. `split_of` is each one's split."""
    rule = observation.options.end_time
    usual_rule = LOG if rules.watches_until_log_end else LAST_EVENT
    if rule is None and run_timing is not None and (stored := run_timing.end_time) is not None:
        try:
            return stored, observation.ends(stored, "`end_time`", whole)
        except BeforeAnEvent:
            rule = usual_rule
            notes.warn(f"end of observation: {rule}, as the data goes on after {stored}")
    if rule is None and whole.ends is not None:
        return FILE, whole.ends
    if not rule:
        rule = usual_rule if observation.time_style.is_dated else LAST_EVENT
    ends = observation.ends(rule, "`end_time`", whole)
    if rule == LOG and ends is not None:  # files of different splits may cover different times
        for name in np.unique(split_of[whole.lengths > 0]):
            stamps = whole.times[np.repeat(split_of == name, whole.lengths)]
            ends[split_of == name] = all_over_at(stamps, observation.tick)
    return rule, ends


def stated_ends_of(
    whole: Sequences, observation: Observation, run_timing: RunTiming | None, rule: str | None
) -> tuple[str, Array | None]:
    """`ends_of`, where something was stated of the observation. `whole` has its openings.

    The `rule` gives the ends that were not stated. A time also cuts off those that lie after it.
    """
    stated = whole.ends
    assert stated is not None
    stamps = whole.times
    if rule is None and run_timing is not None and run_timing.end_time is not None:
        with contextlib.suppress(BeforeAnEvent):
            observation.at(run_timing.end_time, "`end_time`", stamps)
            rule = run_timing.end_time
    is_open = np.isnan(stated)
    if rule == LAST_EVENT and is_open.all():
        return LAST_EVENT, None
    if rule in (LOG, LAST_EVENT) and not is_open.any():
        notes.warn(f"`end_time={rule!r}` has no effect, as the data states each sequence's end")

    last = stamps[whole.stops - 1]
    if observation.tick is not None:
        last = np.where(whole.lengths > whole.opens, observation.tick.end(last), last)
    if rule == LAST_EVENT:
        ends = np.where(is_open, last, stated)
    elif rule in (None, LOG):
        ends = np.where(is_open, all_over_at(stamps, observation.tick), stated)
    else:
        ends = np.fmin(stated, observation.at(str(rule), "`end_time`", stamps))
    ends = np.where(whole.lengths > 0, np.maximum(ends, last), ends)
    is_by_rule = is_open.all() or rule not in (None, LOG, LAST_EVENT)
    return (rule or LOG) if is_by_rule else STATED, ends


def note_log_end(data: EventData) -> None:
    notes.guess(
        f"end of observation: log, so all sequences were watched until {data.observed_until()} "
        "(`end_time`)"
    )


def explain(data: EventData, options: ReadOptions, has_better_advice: bool) -> None:
    """Notes what was assumed of the data's times. Better advice is a warning that names a column."""
    if options.end_time is None and data.end_time == LOG:
        note_log_end(data)
    assumes_own = options.end_time is None and data.end_time == LAST_EVENT
    if assumes_own and data.conventions.layout == "meds":
        notes.guess(
            "end of observation: own, as the dates of MEDS are often shifted for each subject. The "
            "silence after each last event is not scored, so rates come out too high. Give each "
            "subject's end in `observed`. Only if the dates are real, pass `end_time='log'`"
        )
    elif assumes_own and not has_better_advice and looks_cut_short(data.sequences):
        tell = (
            notes.warn
            if data.is_table and share_silent(data.sequences) > MUCH_SILENCE
            else notes.guess
        )
        tell(
            "end of observation: own, so the silence after each last event is not scored, and many "
            "sequences stop early. If each was watched for a time of its own, as patients in a trial "
            "are, say so with `end_time` as a column, `event_column` or `observed`. Only if all "
            "were watched until the data ends, pass `end_time='log'`"
        )
    if data.tick is not None:
        cause = "dates only" if data.tick.dates_only else "a coarse clock"
        notes.guess(
            f"{cause}: events are spread at random within their {data.tick.describe(data.time_style.unit)}"
        )
    if options.timezone and data.time_style.is_local:
        notes.guess(
            f"the dates have no UTC offset, and are taken as local time in {options.timezone}"
        )
