"""Results on standard output: one JSON object, or tables in which users' text stays text.

`--help` loads this too, so whatever needs torch or pandas is imported where it is used.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table

from python_models import text
from python_models.evaluation.tables import comparison_tables, markdown, score_rows

if TYPE_CHECKING:
    import pandas as pd

WARNING_STYLE = "bold yellow"  # on a terminal


def _is_first_process() -> bool:
    from python_models.training import processes

    return processes.rank() == 0


def say(line: str) -> None:
    if _is_first_process():
        print(text.printable(line), flush=True)


def _say_warning(warning: str) -> None:
    if _is_first_process():
        console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        console.print(text.printable(f"warning: {warning}"), style=WARNING_STYLE)


def as_json(result: object) -> None:
    if _is_first_process():
        print(json.dumps(result, allow_nan=False))


def table(rows: Iterable[Sequence[object]]) -> None:
    """The first row is the header."""
    cells = [[text.printable(text.cell(value)) for value in row] for row in rows]
    header, *body = cells
    shown = Table(box=None, pad_edge=False)
    for position, name in enumerate(header):
        shown.add_column(name, justify="right" if position else "left")
    for row in body:
        shown.add_row(*row)
    if _is_first_process():
        Console(markup=False, highlight=False, emoji=False, width=1000).print(shown)


def frame(rows: pd.DataFrame) -> None:
    cells = rows.astype(object).where(rows.notna(), None)
    table([list(rows.columns), *cells.to_numpy().tolist()])


def records(rows: pd.DataFrame) -> list[dict[str, object]]:
    from python_models.data import export

    return [json.loads(line) for line in export.as_json_lines(rows).splitlines()]


def scores(result: dict[str, Any]) -> None:
    table(score_rows(result))
    if result.get("log_likelihood") is not None:
        say(f"log_likelihood is {result['likelihood']}")
    for name, reason in result["unavailable"].items():
        say(f"{name} is not available: {reason}")


def comparison(result: dict[str, Any], as_markdown: bool) -> None:
    for rows in comparison_tables(result):
        if as_markdown:
            for line in markdown(rows).splitlines():
                say(line)
        else:
            table(rows)
        say("")


def inspection(summary: dict[str, Any]) -> None:
    from python_models.reporting import reading

    facts = dict(summary)
    shown = reading.lines(facts.pop("first_rows"), facts.pop("span"), facts.pop("unused_columns"))
    guesses = facts.pop("guesses")
    warnings = facts.pop("warnings")
    for line in shown:
        say(line)
    outline(facts)
    for guess in guesses:
        if guess not in warnings:
            say(f"guess: {guess}")
    for warning in warnings:
        _say_warning(warning)


def outline(values: Mapping[str, object], indent: str = "", most: int = 40) -> None:
    """Prints nested dicts as indented lines, up to `most` keys of each."""
    for key, value in list(values.items())[:most]:
        if isinstance(value, dict) and value:
            say(f"{indent}{key}:")
            outline(value, indent + "  ")
        else:
            say(f"{indent}{key}: {text.cell(value)}")
    if len(values) > most:
        say(f"{indent}... and {len(values) - most} more (--json shows all)")
