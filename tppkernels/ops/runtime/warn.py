"""Warnings that point at the user's own line."""

import sys
import traceback
import warnings

_filters_at_last_warning: dict[tuple[type[Warning], str], object] = {}


def warn(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=_first_level_outside())


def warn_once(topic: str, message: str, category: type[Warning]) -> None:
    """Once for each topic, and once more inside each `warnings.catch_warnings`.

    Python's own filter would repeat a message whose figures change, and any message at all after a
    library has touched the filters.
    """
    if _filters_at_last_warning.get((category, topic)) is not warnings.filters:
        warn(message, category)
        _filters_at_last_warning[category, topic] = warnings.filters


def _first_level_outside() -> int:
    """Counted from `warn`: the first frame in neither tppkernels nor torch."""
    for level, (frame, _) in enumerate(traceback.walk_stack(sys._getframe(1)), start=1):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("tppkernels", "torch"):
            return level
    return 1
