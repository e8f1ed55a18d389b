"""Keeps users' text plain wherever it is shown."""

import re

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_FORMULA = re.compile(r"\s*[=@]|\s*[+-](?![\d.]+$)|[\t\r]")
_MARKDOWN = re.compile(r"([\\`*\[\]<>|$&~])|(?<!\w)_|_(?!\w)")


def printable(text: str) -> str:
    """Spells out control characters and all that XML forbids, for terminals, workbooks and plots."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def for_spreadsheet(text: str) -> str:
    """Puts an apostrophe before whatever a spreadsheet would run as a formula.

    Text that has such an apostrophe gets another, so that `from_spreadsheet` gives it back.
    """
    return f"'{text}" if _FORMULA.match(text.lstrip("'")) else text


def from_spreadsheet(text: str) -> str:
    return text.removeprefix("'") if _FORMULA.match(text.lstrip("'")) else text


def for_markdown(text: str) -> str:
    """Escapes whatever Markdown would take for markup."""
    return _MARKDOWN.sub(lambda match: "\\" + match[0], printable(text))


def counted(number: int, plural: str) -> str:
    """Such as "1 event" or "2 events". It is for nouns whose plural adds an s."""
    noun = plural.removesuffix("s") if number == 1 else plural
    return f"{number:,} {noun}"


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _number(value: float) -> str:
    if 0.01 <= abs(value) < 1e3 or value == 0:
        return f"{value:.4f}"
    if 1e4 <= abs(value) < 1e12:
        return f"{value:.0f}"
    return f"{value:.5g}"


def cell(value: object) -> str:
    """A value as a table shows it."""
    if isinstance(value, float):
        return _number(value)
    if isinstance(value, list):
        return ", ".join(map(cell, value))
    return "-" if value is None else str(value)
