"""Which columns of a log tell when it was watched: by flag, then as a run had them, then by a guess."""

import re
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.data.events.observation import LAST_EVENT, LOG
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.sequences import Array
from python_models.data.tables import roles
from python_models.data.tables.label_guess import ID_NAMES
from python_models.data.tables.names import key, listed
from python_models.data.tables.table import Table
from python_models.errors import InputError

STOP_WORDS = {"start": ("stop", "end"), "begin": ("end",), "entry": ("exit",), "time1": ("time2",)}
STATUS_NAMES = listed("status event evt isevent eventstatus eventobserved delta failure death")
TRUE = listed("true t yes y")
FALSE = listed("false f no n")
TRIED_ROWS = 200  # whose sequences show whether rows follow on each other


class WatchColumns(NamedTuple):
    start: str | None = None
    end: str | None = None
    event: str | None = None
    counts: str | None = None

    def by_role(self) -> dict[str, str]:
        return {role: column for role, column in self._asdict().items() if column is not None}


class StartStop(NamedTuple):
    """The columns of rows that are each an interval, as in survival analysis."""

    start: str
    stop: str
    event: str


def is_event(table: Table, column: str) -> Array:
    """Of each row: whether the column has neither 0 nor false."""
    if table.is_numeric(column):
        values = table.numbers(column)
        if (bad := ~(values >= 0)).any():
            table.refuse(column, bad, "must be 0 for no event, and more for one (`event_column`)")
        return values > 0
    words = table.text(column).str.lower()
    if not (known := words.isin([*TRUE, *FALSE])).all():
        table.refuse(column, ~known, "is not 0, 1, true or false (`event_column`)")
    return words.isin(TRUE).to_numpy()


def _check_coding(table: Table, column: str) -> None:
    """Refuses R's 1 and 2. Warns of a name that says the opposite, and of codes that may be types."""
    codes = set(np.unique(table.numbers(column))) if table.is_numeric(column) else {0, 1}
    is_type = key(table.options.type_column or "") == key(column)
    if codes == {1, 2} and not is_type:
        problem = "counts as an event, and so would every row. If 1 is censored, subtract 1 (`event_column`)"
        table.refuse(column, table.numbers(column) == 1, problem)
    if len(codes - {0}) > 1 and table.options.type_column is None:
        notes.warn(
            f"all codes above 0 in {column!r} count as one type. To tell them apart, "
            f"pass `type_column={column!r}`"
        )
    if "censor" in key(column) or key(column) == "cnsr":
        notes.warn(
            f"rows count as events where {column!r} is 1. If that means censored, add a column with "
            "its inverse, and pass that as `event_column`"
        )


def status_column(table: Table) -> str | None:
    """One that is named like an `event_column`, holds nothing but 0 and 1, and has no other role."""
    binary = {"0", "1", *TRUE, *FALSE}
    options = table.options
    named_otherwise = (
        options.type_column,
        options.id_column,
        options.amount,
        *(options.features or ()),
    )
    taken = {key(name) for name in named_otherwise if name is not None}
    for column in table.columns:
        is_named = key(column) in STATUS_NAMES and key(column) not in taken
        if is_named and table.sample.categories(column).str.lower().isin(binary).all():
            return column
    return None


def start_and_stop(table: Table) -> tuple[str, str] | None:
    """Two columns whose names differ only as tstart and tstop do."""
    by_key = {key(column): column for column in table.columns}
    for name, column in by_key.items():
        for start, stops in STOP_WORDS.items():
            partners = (name.replace(start, stop) for stop in stops if start in name)
            if partner := next((x for x in partners if x in by_key), None):
                return column, by_key[partner]
    return None


def advice_on_intervals(table: Table) -> str | None:
    """For a table that could not be read, and has the names of start-stop rows."""
    pair = start_and_stop(table)
    if pair is None or (status := status_column(table)) is None:
        return None
    return (
        f"If each row is watched from {pair[0]!r} to {pair[1]!r}, and {status!r} tells whether it "
        f"ended in an event, pass `event_column={status!r}`."
    )


def rows_follow_on(table: Table, start: str, stop: str) -> bool:
    """Whether half of the later rows of a sequence start where another of its rows stops."""
    id_column = roles.likely_id(table)
    if id_column is None:
        return False
    ids = table.frame[id_column]
    tried = table.trial(np.flatnonzero(ids.isin(ids.head(TRIED_ROWS))))
    owners = tried.frame[id_column].tolist()
    starts = set(zip(owners, tried.categories(start), strict=True))
    stops = set(zip(owners, tried.categories(stop), strict=True))
    return 2 * len(starts & stops) >= len(owners) - len(set(owners)) > 0


def _start_stop(table: Table, given: WatchColumns) -> StartStop | None:
    """If the table has such rows, and no option says otherwise."""
    options = table.options
    pair = start_and_stop(table)
    is_ruled_out = options.event_column and not given.event
    if pair is None or is_ruled_out or given.counts:
        return None
    start, stop = pair
    event = given.event or status_column(table)
    agrees = (
        (options.start_time is None or given.start == start)
        and given.end in (None, stop)
        and key(options.time_column or stop) == key(stop)
    )
    if event and agrees and (given.event or rows_follow_on(table, start, stop)):
        return StartStop(start, stop, event)
    return None


def is_name(text: str | None) -> bool:
    """Whether a `start_time` or `end_time` can only be a column."""
    return text is not None and text not in (LOG, LAST_EVENT) and not re.search(r"\d", text)


def _time_or_column(table: Table, text: str | None, keyword: str) -> str | None:
    """The column that an option names. None if it is a time or a rule."""
    if text is None or text in (LOG, LAST_EVENT) or re.fullmatch(r"[-+.\deE]*\d", text):
        return None
    if any(key(column) == key(text) for column in table.columns):
        return table.find(text, f"`{keyword}`")
    if is_name(text) and table.options.observed is None:  # which may have that column
        raise InputError(
            f"`{keyword}`: {text!r} is not a date, a number or a column of {table.name}, which has "
            f"{table.columns[:40]}."
        )
    return None


def _given(table: Table, of_run: dict[str, str]) -> WatchColumns:
    options = table.options
    event = options.event_column or of_run.get("event")
    if event is not None and event.lower() == "none" and event not in table.columns:
        event = None
    counts = options.count_column
    return WatchColumns(
        start=_time_or_column(table, options.start_time or of_run.get("start"), "start_time"),
        end=_time_or_column(table, options.end_time, "end_time"),
        event=None if event is None else table.find(event, "`event_column`"),
        counts=None if counts is None else table.find(counts, "`count_column`"),
    )


def _take_end_as_time(table: Table, given: WatchColumns) -> None:
    """Beside an `event_column`, a row's end is the time of its event, unless another is named."""
    if given.event and given.end and table.options.time_column is None:
        table.options = table.options.model_copy(update={"time_column": given.end})


def _take_subjects_as_ids(table: Table, given: WatchColumns) -> None:
    """Beside an `event_column`, an id that never repeats names subjects, and not events."""
    if not given.event or table.options.id_column is not None or roles.likely_id(table):
        return
    if column := next((name for name in table.columns if key(name) in ID_NAMES), None):
        notes.guess(f"id column: {column!r} (`id_column`)")
        table.options = table.options.model_copy(update={"id_column": column})


def find(table: Table, known: Vocabulary | None) -> WatchColumns:
    """Where they settle the `time_column` or the `id_column` too, that is added to `table.options`."""
    given = _given(table, {} if known is None else known.roles)
    if known is not None:
        return given
    if given.event is not None:
        _check_coding(table, given.event)
    _take_subjects_as_ids(table, given)
    if (rows := _start_stop(table, given)) is None:
        _take_end_as_time(table, given)
        return given
    if not (given.start and given.event and table.options.time_column):
        notes.guess(
            f"rows: each is an interval from {rows.start!r} to {rows.stop!r}, and ends in an event "
            f"unless {rows.event!r} is 0 (`start_time`, `time_column`, `event_column`)"
        )
    table.options = table.options.model_copy(update={"time_column": rows.stop})
    return given._replace(start=rows.start, event=rows.event)
