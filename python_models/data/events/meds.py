"""Translates MEDS, the Medical Event Data Standard, into an ordinary table with features."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data.events import log_table
from python_models.data.events.features import read_feature
from python_models.data.events.intervals import Intervals
from python_models.data.events.log import Log
from python_models.data.events.meds_features import StaticRows
from python_models.data.events.meds_folder import CODE, COLUMNS, SUBJECT, TIME
from python_models.data.events.vocabulary import Vocabulary, known_feature
from python_models.data.events.watch_rows import Stated
from python_models.data.formats.cells import Cells, column_names
from python_models.data.options import ReadOptions
from python_models.data.rules import Rules
from python_models.data.sequences import Array
from python_models.data.tables.citations import Citations
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.data.time_style import UNITS, YEAR
from python_models.errors import InputError

BIRTH = "MEDS_BIRTH"
DEATH = "MEDS_DEATH"
AGE = "age"  # in years, at the subject's first event


def is_allowed(options: ReadOptions, known: Vocabulary | None) -> bool:
    """Not if an option says otherwise, nor for a run that read its own data as a plain table."""
    if known is not None and known.conventions.layout != "meds":
        return False
    has_the_roles = options.time_column in (None, TIME) and options.id_column in (None, SUBJECT)
    return has_the_roles and options.layout is None


def _with_trimmed_names(cells: Cells) -> pd.DataFrame:
    return cells.frame.set_axis(column_names(cells.frame.columns), axis=1)


def is_meds(cells: Cells, options: ReadOptions, known: Vocabulary | None) -> bool:
    """For a table that stands alone. It takes more than the columns' names to tell."""
    frame = _with_trimmed_names(cells)
    if not (is_allowed(options, known) and set(frame) >= COLUMNS):
        return False
    if known is not None or frame[CODE].astype("str").str.startswith((BIRTH, DEATH)).any():
        return True
    codes = frame[CODE].astype("str").fillna("")
    is_timeless = (frame[TIME].isna() | (frame[TIME] == "")) & (codes != "")
    return bool(is_timeless.any() and not codes[is_timeless].isin(codes[~is_timeless]).all())


def with_plain_codes(cells: Cells) -> Cells:
    """A birth or a death may go on after two slashes."""
    frame = _with_trimmed_names(cells)
    codes = frame[CODE].astype("str")
    is_longer = codes.str.startswith((f"{BIRTH}//", f"{DEATH}//"))
    if not is_longer.any():
        return cells
    codes[is_longer] = codes[is_longer].str.partition("//")[0]
    return replace(cells, frame=frame.assign(**{CODE: codes}))


def rules(usual: Rules) -> Rules:
    """Dates are often shifted for each subject, so the last of all is nobody's end."""
    return replace(usual, watches_until_log_end=False)


def terminal(logs: list[Log], known: Vocabulary | None) -> list[str]:
    """The types that end a sequence, unless the user names others."""
    if not logs or logs[0].conventions.layout != "meds":
        return []
    types = [label for log in logs for label in log.type_names] if known is None else known.types
    if DEATH not in types:
        return []
    notes.guess(f"terminal: {DEATH} ends a subject's sequence (`terminal`)")
    return [DEATH]


def check_same_features(name: str, logs: list[Log]) -> None:
    """Splits in files of their own are each translated alone."""
    has_meds = any(log.conventions.layout == "meds" for log in logs)
    found = sorted({tuple(column.name for column in log.features) for log in logs})
    if has_meds and len(found) > 1:
        raise InputError(f"{name}: its splits have different features, {found}. Pass `features`.")


def _years(table: Table) -> Array:
    """The time of each row, or NaN. Plain numbers keep their unit."""
    years = np.full(len(table), np.nan)
    timed = np.flatnonzero(table.text(TIME).notna())
    if not len(timed):
        raise InputError(f"{table.name}: no row has a {TIME!r}")
    with notes.discarded():
        times, style = read_times(table.trial(timed), [TIME])
    years[timed] = times if style.unit is None else times * UNITS[style.unit] / YEAR
    return years


def _is_static(table: Table, at_birth: Array, is_timeless: Array, types: list[str]) -> Array:
    """Some data sets stamp sex and the like with the time of birth."""
    codes = table.frame[CODE].astype("str")
    is_of_events = codes.isin([*codes[~at_birth & ~is_timeless].unique(), *types, DEATH]).to_numpy()
    if (lost := is_timeless & is_of_events).any():
        first = int(lost.argmax())
        notes.warn(
            f"{lost.sum():,} rows have an event's code but no time, and are left out. The first is "
            f"{table.where(first)}, {codes[first]!r}"
        )
    return (is_timeless | at_birth) & ~is_of_events & (codes != BIRTH).to_numpy()


def _note(static: StaticRows, features: list[str]) -> None:
    unused = [name for name in static.names() if name not in features]
    left = f", and not {unused[:8]}" if unused else ""
    notes.guess(
        f"layout: MEDS. Births and rows without a time are no events. Models that take features "
        f"get {features or 'none'}{left} (`features`, `layout`)"
    )


@dataclass(frozen=True)
class Translation:
    """A data set's table, with a column for each feature, and with roles and features as options."""

    table: Table
    is_event: Array
    static_features: dict[int, str]  # by their places among the features
    known: Vocabulary | None

    @classmethod
    def of(cls, table: Table, known: Vocabulary | None) -> Self:
        owners, ids = table.labels(SUBJECT)
        years = _years(table)
        is_birth = (table.frame[CODE] == BIRTH).to_numpy()
        births = pd.Series(years).where(is_birth).groupby(owners).min().to_numpy()
        is_timeless = np.isnan(years)
        types = [] if known is None else known.types
        is_static = _is_static(table, years == births[owners], is_timeless, types)
        is_event = ~(is_static | is_timeless | is_birth)
        ages = pd.Series(years).where(is_event).groupby(owners).min().to_numpy() - births

        features = table.options.features
        if features is None and known is not None:
            features = [feature.name for feature in known.features]
        places = np.flatnonzero(is_static)
        static = StaticRows.of(table.trial(places), owners[places], len(ids), features)
        if features is None:
            usable = static.usable(np.bincount(owners[is_event], minlength=len(ids)))
            features = sorted({*usable, *([AGE] if np.isfinite(ages).any() else [])})
        _note(static, features)

        names = static.names()
        static_features = {}
        for place, name in enumerate(features):
            if name in table.columns:
                continue
            if name == AGE and name not in names:
                table.frame[name] = ages[owners]
            elif name in names or (known is not None and table.options.observed is None):
                values = static.values(name, known_feature(known, place, name))
                table.frame[name] = values.array.take(owners)
                static_features[place] = name
        roles = {"id_column": SUBJECT, "time_column": TIME, "type_column": CODE}
        implied = roles | table.options.given() | {"features": features}
        table.options = table.options.model_copy(update=implied)
        return cls(table, is_event, static_features, known)

    def _listing(self, rows: Array, log: Log) -> Intervals:
        """All subjects, with what was known of them at the start. It states no times."""
        first_rows = rows[~self.table.frame[SUBJECT].iloc[rows].duplicated()]
        table = self.table.trial(first_rows)
        owners, ids = table.labels(SUBJECT)
        return Intervals(
            ids=ids,
            owners=owners,
            starts=np.full(len(ids), np.nan),
            ends=np.full(len(ids), np.nan),
            cited=Citations.of(table, SUBJECT),
            features={
                place: read_feature(table, name, known_feature(self.known, place, name))
                for place, name in self.static_features.items()
            },
            id_values=table.typed_labels(SUBJECT, owners),
        ).in_order(log.time_style)

    def log(self, rows: Array) -> Log:
        """Of these rows of the table, such as a split's."""
        event_rows = rows[self.is_event[rows]]
        if not len(event_rows):
            raise InputError(f"{self.table.where(rows[0])}: no subject of this split has an event")
        log = log_table.from_table(self.table.trial(event_rows), self.known)
        log = replace(log, conventions=log.conventions.model_copy(update={"layout": "meds"}))
        options = self.table.options
        if log.stated is None and (options.observed or options.start_time):
            return replace(log, stated=Stated(self._listing(rows, log)))
        subjects = self.table.frame[SUBJECT]
        if len(silent := rows[~subjects.iloc[rows].isin(subjects.iloc[event_rows])]):
            notes.warn(
                f"{subjects.iloc[silent].nunique():,} subjects have no event, and are left out. One "
                f"is at {self.table.where(silent[0])}. Say when they were watched with `observed`"
            )
        return log
