"""What is refused at once. docs/data.md states these limits."""

from python_models.errors import InputError

MAX_BYTES = 4 * 2**30  # of one file, after decompression
MAX_EVENTS = 100_000_000  # in a data set, and so in one sequence
MAX_FILES = 100_000  # of a folder or a pattern
MAX_DEPTH = 64  # of records or elements within one another
MAX_TYPES = 5_000
MAX_COLUMNS = 4_096
MAX_TIME = 1e19  # in magnitude; nanoseconds since 1970 fit


def require(source: object, what: str, amount: int, limit: int, hint: str = "") -> None:
    if amount > limit:
        raise InputError(
            f"{source}: {amount:,} {what} is past the limit of {limit:,}. {hint}".strip()
        )
