"""A log as it was some time ago, and what happened after."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.clock.ticks import has_happened
from python_models.data import splits
from python_models.data.durations import Duration, Length
from python_models.data.events import timing, unstated
from python_models.data.events.dataset import EventData
from python_models.data.events.files import Files, Part, read_files
from python_models.data.events.load import assemble
from python_models.data.events.observation import LAST_EVENT, LOG
from python_models.data.formats.source import Source
from python_models.data.options import ReadOptions
from python_models.data.rules import USUAL_RULES, Rules
from python_models.data.sequences import AMOUNT, Array
from python_models.data.time_style import UNITS
from python_models.errors import InputError
from python_models.notes import Notes

SPLIT = [0.85, 0.15, 0.0]  # the validation part chooses the epoch
USUALLY_HIDDEN = 0.2  # of a log's time


class Holdout(NamedTuple):
    """When the hidden part begins and ends, for every sequence of the log."""

    cuts: Array
    ends: Array


class Hidden(NamedTuple):
    """The events of a holdout, in the sequences that began before it."""

    owners: Array  # as `WholeLog.past` numbers the sequences
    delays: Array  # since the cut
    types: Array  # as the whole log numbers them
    amounts: Array | None
    lengths: Array  # of the holdout, for each of the past's sequences
    of_new: int  # how many events the other sequences have in it


def _without_rounding_error(cuts: Array, times: Array) -> Array:
    """Moves a cut onto an event's time if only rounding parts them, as with 0.9 - 0.3 and 0.6."""
    distinct = np.unique(times)
    noise = 8 * np.spacing(np.abs(distinct).max())
    places = np.searchsorted(distinct, cuts - noise).clip(max=len(distinct) - 1)
    nearest = distinct[places]
    return np.where(np.abs(nearest - cuts) <= noise, nearest, cuts)


@dataclass(frozen=True)
class WholeLog:
    files: Files
    options: ReadOptions
    rules: Rules
    data: EventData

    @classmethod
    def read(cls, source: Source, options: ReadOptions, rules: Rules = USUAL_RULES) -> "WholeLog":
        """Splits that the files have are ignored."""
        if options.split:
            raise InputError("a backtest takes no `split`: it learns from all before the cut")
        if options.end_time == LAST_EVENT:
            raise InputError(
                "a backtest needs an end of observation, and `end_time='own'` has none"
            )
        with Notes.collected() as found:
            files = read_files(source, options)
            logs = [part.log for part in files.parts if len(part.log.lengths)]
            files = files._replace(parts=[Part("", log) for log in logs])
            has_ends = all(log.ends is not None and np.isfinite(log.ends).all() for log in logs)
            is_stated = any(log.watched for log in logs)
            rule = options.end_time or (None if has_ends or is_stated else LOG)
            data = assemble(files, options.model_copy(update={"end_time": rule}), rules=rules)
            if rule != options.end_time:
                timing.note_log_end(data)
                for warning in unstated.shifted_dates(data.sequences, data.time_style):
                    notes.warn(warning)
        return cls(files, options, rules, replace(data, notes=found.without(splits.TOPIC)))

    def usual_window(self, folds: int) -> Length:
        """For a backtest that names none. With dates it is whole days, if it is a day or more."""
        whole = self.data.sequences
        watched = np.nanmax(whole.until()) - whole.times.min()
        if not watched > 0:
            raise InputError("all events are at one time, so there is no end of the log to hide")
        size = USUALLY_HIDDEN * watched / folds
        unit = self.data.time_style.unit
        days = 0 if unit is None else size * UNITS[unit] / UNITS["days"]
        return f"{round(days)}d" if days >= 1 else float(f"{size:.2g}")

    def _planned_ends(self) -> Array:
        """Until when each sequence would have been watched, had it not closed.

        A cut that lay one window before a case's closing would tell that closing.
        """
        whole = self.data.sequences
        ends = whole.until()
        last = whole.last_stamps if whole.tick is None else whole.tick.end(whole.last_stamps)
        slack = 0 if self.data.wall is None else self.data.wall.day  # an end may be a date
        stops_on_closing = whole.have_ended() & (ends <= last + slack)
        if 2 * stops_on_closing.sum() <= whole.have_ended().sum():
            return ends
        if (ends[~whole.have_ended()] < ends.max() - slack).any():
            raise InputError(
                "a backtest must know how long each closed case would have been watched, but their "
                "ends are their `terminal` events, and the open cases share no end. State each "
                "case's planned end with `end_time` as a column."
            )
        return np.full(len(ends), ends.max())

    def holdouts(self, window: Duration, count: int) -> list[Holdout]:
        """The last `count` windows, the earliest first. A cut never lies within a tick."""
        data = self.data
        whole = data.sequences
        ends = self._planned_ends()
        holdouts = []
        for _ in range(count):
            cuts = window.moved(ends, -1, data.tick, data.wall)
            if data.tick is None:
                cuts = _without_rounding_error(cuts, whole.times)
            else:
                cuts = data.tick.start(data.tick.number(cuts))
            holdouts.append(Holdout(cuts, ends))
            ends = cuts
        if not (whole.times < np.repeat(ends, whole.lengths)).any():
            hidden = "`window`" if count == 1 else "`window` times `folds`"
            raise InputError(
                f"{hidden} hides all of the log, which runs from "
                f"{data.time_style.show(whole.times.min())} to {data.observed_until()}"
            )
        return holdouts[::-1]

    def past(self, holdout: Holdout) -> EventData:
        """Read anew from the events before the cut, so that no later one affects anything."""
        logs = [part.log for part in self.files.parts]
        sizes = [len(log.lengths) for log in logs]
        cuts_by_log = np.split(holdout.cuts, np.cumsum(sizes)[:-1])
        parts = [
            Part("", log.before(cuts, self.data.tick))
            for log, cuts in zip(logs, cuts_by_log, strict=True)
        ]
        options = self.options.model_copy(update={"end_time": None, "split": SPLIT})
        with notes.discarded():
            return assemble(self.files._replace(parts=parts), options, rules=self.rules)

    def hidden(self, holdout: Holdout, is_last: bool) -> Hidden:
        whole = self.data.sequences
        owners = np.repeat(whole.owners, whole.lengths)
        delays = whole.times - holdout.cuts[owners]
        before_cut = has_happened(whole.times, holdout.cuts[owners], self.data.tick)
        before_end = is_last | has_happened(whole.times, holdout.ends[owners], self.data.tick)
        begun = np.bincount(owners[before_cut], minlength=len(whole)) > 0
        inside = begun[owners] & ~before_cut & before_end
        of_new = ~begun[owners] & before_end
        amounts = None
        if self.data.has_amounts and whole.features is not None:
            amounts = whole.features[inside, AMOUNT]
        numbers_in_past = begun.cumsum() - 1
        return Hidden(
            owners=numbers_in_past[owners[inside]],
            delays=delays[inside],
            types=whole.types[inside],
            amounts=amounts,
            lengths=(holdout.ends - holdout.cuts)[begun],
            of_new=int(of_new[whole.events()].sum()),
        )
