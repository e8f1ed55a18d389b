"""Text with a line for each sequence, as spike trains are saved, and a file of types beside it."""

import collections
import re
from typing import NamedTuple

import numpy as np

from python_models.data import limits
from python_models.data.formats.rows import SAMPLE_ROWS
from python_models.data.sequences import Array
from python_models.errors import InputError

SAMPLE_BYTES = 2**20
WIDER_THAN_TABLES = 6  # few tables have this many columns that rise along every line


class Line(NamedTuple):
    number: int
    words: list[str]


class Lines(NamedTuple):
    """A file's lines, without those that are blank or comments."""

    name: str
    lines: list[Line]

    def times(self, line: Line) -> Array:
        times = np.array([_as_number(word) for word in line.words])
        where = f"{self.name}, row {line.number}"
        if (bad := ~(np.abs(times) < limits.MAX_TIME)).any():
            at = bad.argmax()
            raise InputError(f"{where}, column {at + 1}: {line.words[at][:60]!r} is not a time")
        if (falls := np.diff(times) < 0).any():
            at = falls.argmax() + 1
            raise InputError(
                f"{where}, column {at + 1}: {line.words[at]} is before the time to its left. If the "
                "file is a table, pass `layout='table'`."
            )
        return times

    def as_one_line(self) -> "Lines":
        words = [word for line in self.lines for word in line.words]
        return Lines(self.name, [Line(1, words)])


def _as_number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan


def split(name: str, content: bytes) -> Lines:
    """Commas are decimal marks, if something else stands between the words."""
    numbered = enumerate(content.decode(errors="ignore").splitlines(), 1)
    kept = [(n, line.strip()) for n, line in numbered if line.strip()[:1] not in ("", "#", "%")]
    is_spaced = any(re.search(r"[^,\s][;\s]+[^,\s]", line) for _, line in kept[:SAMPLE_ROWS])
    word = re.compile(r'[^\s;"\[\]]+' if is_spaced else r'[^\s,"\[\]]+')
    lines = [Line(number, word.findall(line)) for number, line in kept]
    lines = [line for line in lines if line.words]
    limits.require(name, "events", sum(len(line.words) for line in lines), limits.MAX_EVENTS)
    return Lines(name, lines)


def look_like_sequences(content: bytes) -> bool:
    """Whether numbers rise along the lines, and those are too uneven or too long for a table."""
    start = b"\n".join(content[:SAMPLE_BYTES].splitlines()[:SAMPLE_ROWS])
    lines = [np.array(list(map(_as_number, line.words))) for line in split("", start).lines]
    if not lines or np.isnan(lines[0]).all():
        return False
    with np.errstate(all="ignore"):
        steps = np.concatenate([np.diff(line) for line in lines])
    sizes = collections.Counter(map(len, lines))
    if max(sizes) < 3:
        return False
    is_uneven = max(sizes.values()) < 0.8 * len(lines)
    if is_uneven:
        return bool((steps >= 0).mean() > 0.9)
    is_unlike_a_table = len(lines) == 1 or max(sizes) >= WIDER_THAN_TABLES
    return is_unlike_a_table and bool((steps >= 0).all())
