"""What was read, as lines for a terminal."""

from collections.abc import Iterable

from python_models import text
from python_models.data.reading import Row

MOST_COLUMNS = 20


def lines(first_rows: list[Row], span: list[str], unused_columns: list[str]) -> list[str]:
    """The first rows as a table, the first and the last time, and the columns left unused."""
    rows: list[Iterable[object]] = [first_rows[0].keys(), *(row.values() for row in first_rows)]
    cells = [[text.printable(text.cell(value))[:40] for value in row] for row in rows]
    table = [f"  {line}" for line in text.aligned(cells)]
    unused = ", ".join(unused_columns[:MOST_COLUMNS]) or "none"
    if len(unused_columns) > MOST_COLUMNS:
        unused += f", and {len(unused_columns) - MOST_COLUMNS:,} more"
    return [
        "first rows, as read:",
        *table,
        f"time span: {span[0]} to {span[1]}",
        text.printable(f"unused columns: {unused}"),
    ]
