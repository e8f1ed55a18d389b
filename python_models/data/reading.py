"""What was understood of a file, so that its owner can check it at a glance."""

from dataclasses import dataclass, field, replace
from typing import Self

SHOWN_ROWS = 5
Row = dict[str, int | str | None]


class Doubt(str):
    """A guess that may well be wrong. It is listed among the warnings too."""


@dataclass(frozen=True)
class Reading:
    first_rows: list[Row] = field(default_factory=list)  # as read, in the file's order
    unused_columns: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about what looks wrong

    def with_doubts(self, guesses: list[str]) -> Self:
        doubts = dict.fromkeys(str(guess) for guess in guesses if isinstance(guess, Doubt))
        return replace(self, warnings=[*doubts, *self.warnings])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        unused = dict.fromkeys(column for part in parts for column in part.unused_columns)
        warnings = dict.fromkeys(warning for part in parts for warning in part.warnings)
        return cls(parts[0].first_rows, list(unused), list(warnings))
