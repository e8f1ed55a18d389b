"""Warnings about a table that could be read, but looks wrong."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from python_models.data.events import end_checks, id_checks
from python_models.data.events.observation import LOG
from python_models.data.events.repeat_checks import RepeatChecks
from python_models.data.events.ties import Rows
from python_models.data.events.watch_columns import WatchColumns
from python_models.data.sequences import Array
from python_models.data.tables import coded, label_guess, pieces
from python_models.data.tables.label_guess import NameScore
from python_models.data.tables.names import key, mentions
from python_models.data.tables.placeholders import placeholder_dates
from python_models.data.tables.roles import Roles
from python_models.data.tables.table import FILE, Table
from python_models.data.tables.time_names import CLOCK_WORDS, LENGTH_WORDS, ZONE_WORDS
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError

MOSTLY_TIED = 0.9
_LIKE_AN_ID = r"(?i)[a-z_#-]{0,12}\d+|[0-9a-f-]{12,}|\S+@\S+|\d+(\.\d+){3}"


def _looks_like_ids(table: Table, column: str, has_few_others: bool) -> bool:
    score = label_guess.id_score(column) or 0
    if label_guess.is_catalogue(table):
        return False
    if (score >= NameScore.LIKELY or score == NameScore.BARE) and key(column) != "id":
        return True
    cells = table.sample.text(column).dropna()
    if len(cells) < 0.9 * len(table.sample) or not label_guess.could_be_labels(table, column):
        return False
    count = table.frame[column].nunique()
    if not 1 < count <= len(table) / 2:
        return False
    if score or label_guess.is_grouped(table, column):
        return True
    if table.is_numeric(column):
        return has_few_others and not label_guess.is_measure(table, column)
    return bool(cells.str.fullmatch(_LIKE_AN_ID).all())


@dataclass(frozen=True)
class Checks:
    table: Table
    roles: Roles
    rows: Rows
    order: Array  # of the rows, by sequence and time
    time_style: TimeStyle
    unused: list[str]
    roles_are_new: bool  # false if a run has settled them already
    watch: WatchColumns
    lacks_keyword: bool  # `unstated.py` has warned of that, which explains much else

    @property
    def _tells_watching(self) -> bool:
        options = self.table.options
        is_stated = self.watch.by_role() or options.observed or options.start_time
        return bool(is_stated) or self.lacks_keyword

    def _one_sequence(self) -> Iterator[str]:
        if len(self.rows.ids) > 1 or self.table.options.id_column or self.lacks_keyword:
            return
        groups = pieces.named_parts(self.unused).values()
        parts = {column for group in groups for column in group.values()}
        others = [column for column in self.unused if column not in parts]
        labels = [column for column in others if label_guess.could_be_labels(self.table, column)]
        are_few = len(labels) <= label_guess.MOST_OTHERS
        if likely := [column for column in others if _looks_like_ids(self.table, column, are_few)]:
            yield (
                f"all events are read as one sequence, but {' or '.join(map(repr, likely[:4]))} looks "
                f"like ids. If so, name it, as in `id_column={likely[0]!r}`"
            )

    def _one_type(self) -> Iterator[str]:
        table = self.table
        if len(self.rows.type_names) > 1 or table.options.type_column is not None:
            return
        named = [c for c in self.unused if pieces.piece_of(table, c) is pieces.Piece.OTHER]
        likely = [
            column
            for column in named
            if key(column) not in label_guess.MAGNITUDE_SCALES
            and 1 < table.sample.frame[column].nunique() <= label_guess.MOST_TYPES
            and label_guess.could_be_labels(table, column)
            and not label_guess.never_changes(table, column, self.roles.id)
            and not (self._tells_watching and table.is_numeric(column))
        ]
        if likely:
            yield f"all events have one type, but any of {likely[:8]} could tell it (`type_column`)"

    def _unused_clock(self) -> Iterator[str]:
        table = self.table
        if table.options.time_column or (wall := self.time_style.wall()) is None:
            return
        if (wall.shown(self.rows.times[:1000]) % wall.day).any():
            return
        clocks = (
            column
            for column in self.unused
            if mentions(column, ("hour", *CLOCK_WORDS))
            and not mentions(column, LENGTH_WORDS)
            and pieces.piece_of(table, column) is not pieces.Piece.DATE
        )
        if column := next(clocks, None):
            both = ",".join([*self.roles.time, column])
            yield (
                f"the times are whole days, and {column!r} is unused. If it is the time of day, "
                f"pass `time_column={both!r}`"
            )

    def _unused_zone(self) -> Iterator[str]:
        table = self.table
        says_utc = mentions(self.roles.time[0], ("utc", "gmt"))
        is_given = table.options.time_column or table.options.timezone or says_utc
        if (
            is_given
            or self.time_style.format != "date"
            or self.time_style.offset_minutes is not None
        ):
            return
        named = (c for c in self.unused if mentions(c, ZONE_WORDS))
        if zones := [c for c in named if pieces.piece_of(table, c) is pieces.Piece.ZONE]:
            both = ",".join([*self.roles.time, zones[0]])
            yield (
                f"the times have no zone, and {zones[0]!r} is unused. If they are in that zone, "
                f"pass `time_column={both!r}`"
            )

    def _days_overlaid(self) -> Iterator[str]:
        table = self.table
        if table.files is None or self.time_style.is_dated or len(self.roles.time) > 1:
            return
        if pieces.piece_of(table, self.roles.time[0]) is pieces.Piece.CLOCK:
            yield (
                "the times have no date, so all files are read as one day. If each is a day, add a "
                f"column with its date, or make each a sequence with `id_column={FILE!r}`"
            )

    def _tied(self) -> Array:
        """Of each event but the first, in order: whether it has the id and time of the one before."""
        same_sequence = np.diff(self.rows.owners[self.order]) == 0
        same_time = np.diff(self.rows.times[self.order]) == 0
        return same_sequence & same_time

    def _gaps(self, tied: Array) -> Iterator[str]:
        gaps = len(self.order) - len(self.rows.ids)
        has_other_reading = bool(self.unused) or self.roles.id is not None
        if has_other_reading and gaps >= 2 and tied.sum() >= MOSTLY_TIED * gaps:
            yield (
                f"{tied.sum() / gaps:.0%} of the gaps within sequences are 0. Is the time of day in "
                "another column (`time_column`), or does the id name one moment (`id_column`)?"
            )
        if not gaps and len(self.order) > 2 and not self._tells_watching:
            yield f"every sequence has one event. Does {self.roles.id!r} name events (`id_column`)?"

    def _spreadsheet_days(self) -> Iterator[str]:
        options = self.table.options
        times = self.rows.times
        if self.time_style.is_dated or options.time_format:
            return
        low, high = coded.SPREADSHEET_DAYS
        if not low < times.min() <= times.max() < high:
            return
        starts_late = options.time_unit is None and times.min() > 0.75 * times.max()
        if starts_late or options.time_unit == "days" or "date" in key(self.roles.time[0]):
            yield "the times are plain numbers. If they are spreadsheet dates, pass `time_format='excel'`"

    def _ends_with_the_log(self) -> bool:
        """Whether the last row will be taken for the end of every sequence's observation."""
        options = self.table.options
        has_rows_without_events = self.watch.counts or self.watch.event
        if has_rows_without_events or options.observed is not None or self.lacks_keyword:
            return False
        if options.end_time is not None:
            return options.end_time == LOG
        return self.time_style.is_dated and self.table.rules.watches_until_log_end

    def warnings(self) -> list[str]:
        table = self.table
        tied = self._tied()
        repeats = RepeatChecks(table, self.roles, self.rows, self.order, tied, self.time_style)
        copies = repeats.copies()
        about_the_end = end_checks.doubtful_end(table, self.rows.times, self.time_style)
        about_roles = itertools.chain(
            self._one_sequence(),
            self._one_type(),
            self._unused_clock(),
            self._unused_zone(),
            self._days_overlaid(),
            self._gaps(tied),
            id_checks.two_ids(table, self.roles.id, self.rows, self.unused),
            repeats.basket_lines(copies, self.unused),
        )
        return [
            *(about_roles if self.roles_are_new else []),
            *repeats.repeated_rows(copies),
            *placeholder_dates(table, self.rows.times, self.time_style),
            *(about_the_end if self._ends_with_the_log() else []),
            *id_checks.damaged_ids(table, self.rows),
            *self._spreadsheet_days(),
        ]


def check_files_follow(table: Table, roles: Roles, times: Array) -> None:
    """Refuses files without ids that cover the same time: they may be one sequence, or one each."""
    files = table.files
    if files is None or roles.id is not None or table.options.id_column is not None:
        return
    are_parts = all(re.search(r"part[-_.]?\d|-of-\d", name) for name in files.categories)
    by_file = pd.Series(times).groupby(files.codes)
    covered = (by_file.max() - by_file.min()).sum()
    if covered > 1.2 * np.ptp(times) and not are_parts:
        raise InputError(
            f"{table.name}: the files have no id column, and cover the same time. If each is a "
            f"sequence, pass `id_column={FILE!r}`. If all are one, pass `id_column='none'`."
        )
