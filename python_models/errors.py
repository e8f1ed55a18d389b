"""What the jobs raise and warn. The command line prints these without a traceback."""


class InputError(ValueError):
    """A file, setting or argument that the user can correct."""


class Notice(UserWarning):
    """Something that was done to the user's data or request, and that they should know."""
