"""Cases that end: a sequence is over at its first event of a `terminal` type."""

import numpy as np

from python_models import notes
from python_models.data.events.log import Log
from python_models.errors import InputError

FEWEST_LASTS = 20
NEARLY_ALWAYS = 0.95


def check_names(name: str, logs: list[Log], terminal: list[str]) -> None:
    found = list(dict.fromkeys(label for log in logs for label in log.type_names))
    if absent := [label for label in terminal if label not in found]:
        raise InputError(
            f"{name} has no event of type {absent[0]!r} (`terminal`). It has {found[:40]}. "
            "If those are not its types, see `type_column`."
        )


def warn_of_other_ends(log: Log, terminal: list[str]) -> None:
    """Of a type that nearly always comes last, and so looks like another way to end."""
    kinds = len(log.type_names)
    events = np.bincount(log.types, minlength=kinds)
    lasts = np.bincount(log.types[log.lengths.cumsum()[log.lengths > 0] - 1], minlength=kinds)
    for name, count, last in zip(log.type_names, events, lasts, strict=True):
        if name not in terminal and last >= max(FEWEST_LASTS, NEARLY_ALWAYS * count):
            notes.warn(
                f"{name!r} is the last event in {last:,} of the {count:,} times that it comes, but "
                "those sequences count as open. If it ends them, add it to `terminal`"
            )


def up_to_terminal(log: Log, terminal: list[str]) -> Log:
    is_terminal = np.isin(log.type_names, terminal)[log.types]
    before = is_terminal.cumsum() - is_terminal
    firsts = log.lengths.cumsum() - log.lengths
    is_late = before > before[firsts[log.owners]]
    if not is_late.any():
        return log
    notes.warn(
        f"{is_late.sum():,} events of {len(np.unique(log.owners[is_late])):,} sequences come after "
        f"a terminal one, and are left out (`terminal`). One is at {log.where(int(is_late.argmax()))}"
    )
    return log.keeping(~is_late)
