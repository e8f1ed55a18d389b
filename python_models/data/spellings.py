"""How dates and times of day are spelt, and the numbers that such text holds.

A column has few shapes, such as 00/00/0000 0:00 PM, however many cells it has. Each shape is matched
once, and its cells are then cut at the same places. So every spelling is as fast as ISO's.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd
import pyarrow as pa

from python_models.clock import zones
from python_models.data.sequences import Array

LONGEST = 100  # characters
SECOND = 10**6  # times of day are in microseconds
DAY = 86400 * SECOND
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)
_MONTHS = (
    "january januar janvier enero gennaio janeiro jänner",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)

# In these patterns, 0 stands for any digit.
_WEEKDAY = r"(?:\s*\(?(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\)?\.?,?\s*)?"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_NTH = r"(?P<day>00?)(?:st|nd|rd|th)?"
_GAP = r"[\s,./-]*"
# The look-aheads keep the hour of a date that has no year from being taken for one.
_YEAR = r"(?P<year>0000|00(?![:.]0)|00(?=:00:00:00))(?!0)"
_DATES = (
    r"(?P<year>0000)\s?[-/.年년]\s?(?P<month>00?)\s?[-/.月월]\s?(?P<day>00?)(?!0)[.日일]?",
    r"(?P<first>00?)(?P<mark>[-/.])\s?(?P<middle>00?)[-/.]\s?(?P<last>0000|00?)(?!0)\.?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    rf"{_NTH}{_GAP}(?:(?:of|de)\s)?{_NAME}{_GAP}(?:de\s)?{_YEAR}",
    rf"{_NAME}{_GAP}{_NTH}(?!0){_GAP}{_YEAR}",
    rf"(?P<year>0000){_GAP}{_NAME}{_GAP}{_NTH}(?!0)",
)
_PERIODS = (
    r"(?P<year>0000)(?:[-/]|-?m)(?P<month>00?)",
    r"(?P<year>0000)(?P<month>00)",
    r"(?P<month>00?)[-/](?P<year>0000)",
    rf"{_NAME}{_GAP}(?P<year>0000)",
    rf"(?P<year>0000){_GAP}{_NAME}",
    rf"(?P<year>0000){_GAP}q(?P<quarter>0)",
    rf"q(?P<quarter>0){_GAP}(?P<year>0000)",
    r"(?P<year>0000)-?w(?P<week>00)(?:-?(?P<weekday>0))?",
)
_FRACTION = r"(?:[.,:](?P<fraction>0+))?"
_HALF = r"(?:\s*(?P<half>[ap])\.?\s?m\.?(?![a-z]))?"
_CLOCKS = (
    rf"(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?){_FRACTION})?{_HALF}(?: uhr)?",
    r"(?P<hour>00?)h ?(?P<minute>00?)m(?: ?(?P<second>00?)s)?",
    rf"(?P<hour>00?)(?P<dot>[.h-])(?P<minute>00)(?:(?P=dot)(?P<second>00){_FRACTION})?{_HALF}",
    rf"(?P<hour>00)(?P<minute>00)(?:(?P<second>00){_FRACTION})?",
    rf"(?P<hour>00?){_HALF}",
)
_ZONE = (
    r"(?:\s*(?:utc|gmt)?\s*(?P<sign>[-+\u2212])(?P<hours>00?)(?::?(?P<minutes>00))?)?"
    r"(?:\s*[\[(]?(?P<zone>[a-z]{1,5}|[a-z]+(?:/[a-z_-]+)+)[\])]?|(?(sign)\s*\([\w\s]+\)|(?!)))?"
)
_IP_ADDRESS = r"0{1,3}(\.0{1,3}){3}"
_BEFORE_CLOCK = r"(?:t|[\s,:_@-]+(?:(?:at|um)\s+)?)?"


@functools.cache
def _patterns() -> list[re.Pattern[str]]:
    timed = [
        f"{date}{_WEEKDAY}{_BEFORE_CLOCK}{clock}{_ZONE}" for clock in _CLOCKS for date in _DATES
    ]
    patterns = [
        *(f"{date},?{_WEEKDAY}" for date in _DATES),
        *_PERIODS,
        rf"{_NAME}\s+{_NTH}\s+{_CLOCKS[0]}{_ZONE}\s+(?P<year>0000)",  # as C's ctime writes
        *timed,
        *(rf"{_CLOCKS[0]}[\s,]+{date}" for date in _DATES),
        rf"{_NAME}\s+{_NTH}\s+{_CLOCKS[0]}",  # as syslog writes, without a year
    ]
    return [re.compile(rf"\[?{_WEEKDAY}{pattern}\]?", re.IGNORECASE) for pattern in patterns]


def month_number(name: str) -> int | None:
    """Of a month's name, or of its first three letters or more."""
    start = name.casefold().rstrip(".")
    fitting = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(full.startswith(start) for full in names.split())
    ]
    return fitting[0] if len(fitting) == 1 and len(start) >= 3 else None


def _has_known_words(match: re.Match[str]) -> bool:
    """A zone in capitals may be one that the user can explain."""
    month = match.groupdict().get("name")
    zone = match.groupdict().get("zone")
    is_zone = zone is None or zones.is_named(zone) or (zone.isupper() and len(zone) > 2)
    return is_zone and (month is None or month_number(month) is not None)


@functools.lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > LONGEST or "00" not in shape or re.fullmatch(_IP_ADDRESS, shape):
        return None
    for pattern in _patterns():
        match = pattern.fullmatch(shape)
        if match and _has_known_words(match):
            return match
    return None


def is_date(cell: str) -> bool:
    """Whether it has the shape of a date, with or without a time of day."""
    match = _match(re.sub("[0-9]", "0", cell[: LONGEST + 1]))
    return match is not None and zones.is_named(match.groupdict().get("zone") or "UTC")


class Form(IntEnum):
    UNKNOWN = 0
    PLAIN = 1  # it is clear which number is the year, the month and the day
    LOOSE = 2  # as in 03/04/2020
    SHORT = 3  # as in 03/04/20


@dataclass(frozen=True)
class DateFields:
    """What the cells of a column say, [cells] each."""

    forms: Array
    numbers: Array  # [cells, 3]: year, month and day if the form is PLAIN, and else as written
    marks: Array  # the code of the character between those
    microseconds: Array  # after that day's start; NaN if out of range
    nanoseconds: Array  # after those
    offsets: Array  # minutes ahead of UTC; NaN without
    zones: Array  # places in `zone_names`; -1 without
    zone_names: list[str]


class _Shape:
    """The cells of one shape."""

    def __init__(self, match: re.Match[str], characters: Array) -> None:
        self.match = match
        self.text = {name: text for name, text in match.groupdict().items() if text is not None}
        self.characters = characters  # [cells, bytes]

    def __contains__(self, field: str) -> bool:
        return field in self.text

    def number(self, field: str, default: int = 0, digits: int = 4) -> Array:
        """From at most the field's first `digits`."""
        if field not in self:
            return np.full(len(self.characters), default)
        start = len(self.match.string[: self.match.start(field)].encode())
        value = np.zeros(len(self.characters), np.int64)
        for place in range(start, start + min(len(self.text[field]), digits)):
            value = 10 * value + self.characters[:, place] - ord("0")
        return value

    def form(self) -> Form:
        if "first" not in self:
            return Form.PLAIN
        return Form.LOOSE if len(self.text["last"]) == 4 else Form.SHORT

    def date(self) -> list[Array]:
        if "first" in self:
            return [self.number(field) for field in ("first", "middle", "last")]
        year = self.number("year", 1)
        if len(self.text.get("year", "")) == 2:
            year = with_century(year)
        month = self.number("month", month_number(self.text.get("name", "")) or 1)
        if "quarter" in self:
            month = 3 * self.number("quarter") - 2
        return [year, month, self.number("day", 1)]

    def _into_iso_year(self) -> Array:
        """From the first of January. Week 1 is the one that has the fourth."""
        first = (self.number("year") - 1970).astype("datetime64[Y]").astype("datetime64[D]")
        fourth = first.astype(np.int64) + 3
        monday = 3 - (fourth + 3) % 7
        week = self.number("week")
        weekday = self.number("weekday", 1)
        valid = (week >= 1) & (week <= 53) & (weekday >= 1) & (weekday <= 7)
        return np.where(valid, (monday + 7 * (week - 1) + weekday - 1) * DAY, np.nan)

    def microseconds(self) -> Array:
        if "week" in self:
            return self._into_iso_year()
        hour, minute, second = (self.number(field) for field in ("hour", "minute", "second"))
        valid = (minute < 60) & (second <= 60)
        if "half" in self:
            is_afternoon = self.text["half"].lower() == "p"
            valid &= is_afternoon | (hour <= 12)
            hour = np.where(hour > 12, hour, hour % 12 + 12 * is_afternoon)
        places = min(len(self.text.get("fraction", "")), 6)
        fraction = self.number("fraction", digits=6) * 10 ** (6 - places)
        microseconds = (hour * 3600 + minute * 60 + second) * SECOND + fraction
        return np.where(valid & (microseconds <= DAY), microseconds, np.nan)

    def nanoseconds(self) -> Array | int:
        """Beyond the last whole microsecond."""
        places = min(len(self.text.get("fraction", "")), 9)
        return self.number("fraction", digits=9) * 10 ** (9 - places) % 1000 if places > 6 else 0

    def offsets(self) -> Array:
        minutes = 60 * self.number("hours") + self.number("minutes")
        return minutes if self.text["sign"] == "+" else -minutes


def with_century(years: Array) -> Array:
    return years + np.where(years < 69, 2000, 1900)


def _bytes_of(text: pa.LargeStringArray) -> Array:
    return np.frombuffer(text.buffers()[2] or b"", np.uint8)


def _shapes(cells: pd.Series) -> Iterator[tuple[Array, _Shape]]:
    """The rows of each shape that is a date's."""
    text = pa.array(cells.fillna(""), pa.large_string())
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    zeroed_bytes = pa.py_buffer(_bytes_of(text).tobytes().translate(_ZEROED))
    offsets = text.buffers()[1]
    zeroed = pa.LargeStringArray.from_buffers(len(text), offsets, zeroed_bytes, offset=text.offset)
    shapes = zeroed.dictionary_encode()
    codes = shapes.indices.to_numpy()
    order = np.argsort(codes.astype(np.min_scalar_type(len(shapes.dictionary))), kind="stable")
    edges = np.append(0, np.bincount(codes).cumsum())
    for code, shape in enumerate(shapes.dictionary.to_pylist()):
        if match := _match(shape):
            rows = order[edges[code] : edges[code + 1]]
            characters = _bytes_of(text.take(rows))[: len(rows) * len(shape.encode())]
            yield rows, _Shape(match, characters.reshape(len(rows), -1))


def read(cells: pd.Series) -> DateFields:
    count = len(cells)
    fields = DateFields(
        forms=np.zeros(count, np.int8),
        numbers=np.ones((count, 3), np.int32),
        marks=np.zeros(count, np.int8),
        microseconds=np.full(count, np.nan),
        nanoseconds=np.zeros(count, np.int16),
        offsets=np.full(count, np.nan),
        zones=np.full(count, -1, np.int32),
        zone_names=[],
    )
    places: dict[str, int] = {}
    for rows, shape in _shapes(cells):
        fields.forms[rows] = shape.form()
        fields.numbers[rows] = np.stack(shape.date(), 1)
        fields.microseconds[rows] = shape.microseconds()
        fields.nanoseconds[rows] = shape.nanoseconds()
        if "mark" in shape:
            fields.marks[rows] = ord(shape.text["mark"])
        if "sign" in shape:
            fields.offsets[rows] = shape.offsets()
        if "zone" in shape:
            fields.zones[rows] = places.setdefault(shape.text["zone"], len(places))
    fields.zone_names.extend(places)
    return fields
