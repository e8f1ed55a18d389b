"""Keeps users' text plain wherever it is shown."""

import re
from typing import Any

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"\s*[=@]|\s*[+-](?![\d.]+$)|[\t\r]")


def printable(text: str) -> str:
    """With control characters spelt out, so that none reaches a terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def for_spreadsheet(text: str) -> str:
    """With an apostrophe before whatever a spreadsheet would run as a formula.

    Text that has such an apostrophe gets another, so that `from_spreadsheet` gives it back.
    """
    return f"'{text}" if _FORMULA.match(text.lstrip("'")) else text


def from_spreadsheet(text: str) -> str:
    return text.removeprefix("'") if _FORMULA.match(text.lstrip("'")) else text


def for_markdown(text: str) -> str:
    return re.sub(
        r"([\\`*\[\]<>|$&~])|(?<!\w)_|_(?!\w)", lambda match: "\\" + match[0], printable(text)
    )


def counted(number: int, plural: str) -> str:
    """For nouns whose plural adds an s."""
    return f"{number:,} {plural.removesuffix('s') if number == 1 else plural}"


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def cell(value: Any) -> str:
    if isinstance(value, float):
        if 0.01 <= abs(value) < 1e3 or value == 0:
            return f"{value:.4f}"
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
    if isinstance(value, list):
        return ", ".join(map(cell, value))
    return "-" if value is None else str(value)
