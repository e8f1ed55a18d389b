"""What the library tells the user about their data: its guesses, and what looks wrong.

Code anywhere calls `guess` or `warn`. Inside `Notes.collected()` the note is kept, for whoever
opened that to show, pass on or drop. Elsewhere it comes at once: a warning as a `DataWarning`,
and any other note as a plain `Notice`.
"""

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self

from python_models.errors import DataWarning, Notice, notify
from python_models.training import processes


@dataclass(frozen=True)
class Note:
    text: str
    is_warning: bool

    @property
    def topic(self) -> str:
        """What stands before the colon, as in "split: by time"."""
        return self.text.partition(":")[0]


class Notes:
    """Each note once, in the order in which they came."""

    def __init__(self, notes: Iterable[Note] = ()) -> None:
        self._notes = dict.fromkeys(notes)

    @classmethod
    @contextlib.contextmanager
    def collected(cls) -> Iterator[Self]:
        """Keeps this thread's notes from the user, and from any collector around this one."""
        notes = cls()
        token = _collector.set(notes)
        try:
            yield notes
        finally:
            _collector.reset(token)

    def __iter__(self) -> Iterator[Note]:
        return iter(self._notes)

    def add(self, note: Note) -> None:
        self._notes[note] = None

    @property
    def texts(self) -> list[str]:
        """Of guesses and warnings alike."""
        return [note.text for note in self]

    @property
    def warnings(self) -> list[str]:
        return [note.text for note in self if note.is_warning]

    @property
    def routine_topics(self) -> list[str]:
        return sorted({note.topic for note in self if not note.is_warning})

    def without(self, *topics: str) -> "Notes":
        """Without the routine notes on these topics. Warnings stay."""
        return Notes(note for note in self if note.is_warning or note.topic not in topics)

    def tell(self) -> None:
        """Says them all again, here."""
        for note in self:
            _say(note)


_collector: ContextVar[Notes | None] = ContextVar("collector", default=None)
_told: ContextVar[set[Note] | None] = ContextVar("told", default=None)


def guess(text: str) -> None:
    """Tells of a routine choice that was made for the user."""
    _say(Note(text, is_warning=False))


def remark(text: str) -> None:
    """Tells how a model or a job works here, where nothing is amiss with the data or the answer."""
    _say(Note(text, is_warning=False))


def warn(text: str) -> None:
    """Tells of something that looks wrong, or of a guess that may well be."""
    _say(Note(text, is_warning=True))


def discarded() -> contextlib.AbstractContextManager[Notes]:
    """For a trial, or for a reading that the user did not ask for."""
    return Notes.collected()


@contextlib.contextmanager
def each_once() -> Iterator[None]:
    """For a job that does the same several times, as for each fold or seed."""
    outer = _told.get()
    token = _told.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _told.reset(token)


def _say(note: Note) -> None:
    if (collector := _collector.get()) is not None:
        collector.add(note)
    else:
        _emit(note)


def _emit(note: Note) -> None:
    """Every note reaches the user here. Under torchrun, all processes would say the same."""
    if (told := _told.get()) is not None:
        if note in told:
            return
        told.add(note)
    if processes.rank() == 0:
        notify(note.text, DataWarning if note.is_warning else Notice)
