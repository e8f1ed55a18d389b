"""Progress on standard error, so that standard output stays the result."""

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

# Users' text passes through these, so nothing in it may be read as markup.
errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def progress_bar(show: bool) -> Progress:
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    return Progress(
        *columns,
        console=errors,
        transient=True,
        disable=not (show and errors.is_terminal),
        refresh_per_second=4,
    )
