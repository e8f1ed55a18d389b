"""What was understood of a file, so that its owner can check it at a glance."""

from dataclasses import dataclass, field
from typing import Self

SHOWN_ROWS = 5
Row = dict[str, int | str | None]


@dataclass(frozen=True)
class Reading:
    first_rows: list[Row] = field(default_factory=list)  # as read, in the file's order
    unused_columns: list[str] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        unused = dict.fromkeys(column for part in parts for column in part.unused_columns)
        return cls(parts[0].first_rows, list(unused))
