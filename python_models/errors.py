"""What the jobs raise and warn.

A message writes a keyword in backticks, as `time_column` or `end_time='log'`. The command line
shows it as the flag, and without a traceback.
"""

import inspect
import warnings

_WITHIN = ("python_models", "contextlib", "torch")  # the last two wrap functions of the first


class InputError(ValueError):
    """A file, setting or argument that the user can correct."""


class Notice(UserWarning):
    """Something that was done to the user's data or request, and that they should know."""


def notify(message: str) -> None:
    """Warns with a `Notice` that points at the caller's own line, outside the library."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_WITHIN):
        frame = frame.f_back
        level += 1
    warnings.warn(message, Notice, stacklevel=level)
