"""What the jobs raise and warn.

A message writes a keyword in backticks, as `time_column` or `end_time='log'`. The command line
shows it as the flag, and without a traceback.
"""


class InputError(ValueError):
    """A file, setting or argument that the user can correct."""


class Notice(UserWarning):
    """Something that was done to the user's data or request, and that they should know."""
