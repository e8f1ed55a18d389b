"""Warnings that point at the user's own line."""

import sys
import traceback
import warnings


def warn(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=_first_level_outside())


def _first_level_outside() -> int:
    """Counted from `warn`: the first frame in neither tppkernels nor torch."""
    for level, (frame, _) in enumerate(traceback.walk_stack(sys._getframe(1)), start=1):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("tppkernels", "torch"):
            return level
    return 1
