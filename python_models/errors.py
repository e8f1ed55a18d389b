"""What the jobs raise and warn.

A message writes a keyword in backticks, as `time_column` or `end_time='log'`. The command line
shows it as the flag, and without a traceback.
"""

import inspect
import sys
import warnings
from collections.abc import Callable
from types import FrameType

# contextlib and torch are here because their decorators wrap our functions.
_LIBRARY_MODULES = ("python_models", "contextlib", "torch")


class InputError(ValueError):
    """A file, setting or argument that the user can correct. It is a `ValueError`.

    Examples:
        >>> try:
        ...     models.simulate(settings={"decey": 1.0})
        ... except models.InputError as error:
        ...     print(error)
        unknown setting 'decey'. Did you mean 'decay'?
    """


class Notice(UserWarning):
    """A routine note of something that was done to the user's data or request, such as a guess.

    `warnings.simplefilter("ignore", models.Notice)` silences these, and each `DataWarning` too.

    Examples:
        >>> import warnings
        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> with warnings.catch_warnings(record=True, action="always", category=models.Notice) as notes:
        ...     run = models.fit(log, model="hawkes")
        >>> "time column: 'time' (`time_column`)" in [str(note.message) for note in notes]
        True
    """


class DataWarning(Notice):
    """A `Notice` of something that may well move the answer: dirt in the data, or a doubtful guess.

    `warnings.simplefilter("error", models.DataWarning)` makes a job stop at the first.

    Examples:
        >>> import warnings
        >>> log = pd.DataFrame({"id": np.repeat(["guest", "a"], 10), "time": np.tile(range(10), 2)})
        >>> with warnings.catch_warnings(record=True, action="always") as notes:
        ...     run = models.fit(log, model="hawkes")
        >>> [str(note.message)[:33] for note in notes if note.category is models.DataWarning]
        ["the id 'guest' may mean 'unknown'"]
    """


def _is_in_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith(_LIBRARY_MODULES)


def notify(message: str, category: type[Notice] = Notice) -> None:
    """Warns with a `Notice` that points at the caller's own line, outside the library."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_in_library(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def notifier() -> Callable[[str], None]:
    """A `notify` for another thread, which points at the line that the caller is at now."""
    frame = sys._getframe()
    while frame.f_back is not None and _is_in_library(frame):
        frame = frame.f_back
    file = frame.f_code.co_filename
    line = frame.f_lineno
    return lambda message: warnings.warn_explicit(message, Notice, file, line)
