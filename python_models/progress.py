"""Progress on standard error, so that standard output stays the result."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

SECONDS_BETWEEN_LINES = 10

# Users' text passes through this console, so nothing in it may be read as markup.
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


class Meter:
    """Things done so far: a bar on a terminal, and in a log a line now and then.

    Without a label it shows nothing.
    """

    def __init__(self, label: str | None, total: int, unit: str = "sequences") -> None:
        self.label = label
        self.total = total
        self.unit = unit
        self.done = 0
        self._bar = progress_bar(label is not None)
        self._task = self._bar.add_task(self._state(), total=total)
        self._last_line = time.monotonic()

    def __enter__(self) -> "Meter":
        self._bar.start()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()
        elif self.label is not None and error_type is None:
            errors.print(self._state())

    def _state(self) -> str:
        return f"{self.label}: {self.done:,} of {self.total:,} {self.unit}"

    def advance_to(self, done: int) -> None:
        self.done = done
        self._bar.update(self._task, completed=done, description=self._state())
        prints_lines = self.label is not None and self._bar.disable
        line_is_due = time.monotonic() - self._last_line > SECONDS_BETWEEN_LINES
        if prints_lines and line_is_due and done < self.total:
            errors.print(self._state())
            self._last_line = time.monotonic()

    def advance(self, more: int) -> None:
        self.advance_to(self.done + more)
