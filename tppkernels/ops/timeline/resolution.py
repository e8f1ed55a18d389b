"""Warns of times whose dtype is too coarse for their gaps."""

import torch
from torch import Tensor

from tppkernels.ops.runtime.warn import warn_once

# csrc/timeline/cpu.cpp has these two as well.
COARSE_GAP = 2.0**-22  # relative to its time: two to four steps of a float32
HARMLESS_STEP = 0.02  # a tie where `COARSE_GAP` is shorter than this is taken as a true one
TOO_MANY = 0.05  # the share of coarse gaps that brings a warning


class TimeWarning(RuntimeWarning):
    """The dtype of the times is too coarse for their gaps, which were rounded before they came.

    It comes once for each dtype: for float32 if over 5% of the gaps are within about four of its
    steps, and always for half precision. Keep times in float64 or int64 from the start.

    Examples:
        Ten seconds apart, in minutes since 1970:

        >>> import warnings
        >>> seconds = 1_700_000_000 + 10 * torch.arange(8)[None]
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", tk.TimeWarning)
        ...     right = tk.Timeline(seconds.double() / 60)
        ...     rounded = tk.Timeline(seconds / 60)
        Traceback (most recent call last):
        tppkernels...TimeWarning: times are torch.float32, which is too coarse ...
    """


def coarse_share(times: Tensor, gaps: Tensor, has_gap: Tensor) -> Tensor:
    """Of the gaps before float32 `times`, those that rounding has changed much, or may have."""
    step = COARSE_GAP * times.abs()
    is_coarse = has_gap & (gaps <= step) & ((gaps > 0) | (step > HARMLESS_STEP))
    return is_coarse.sum().double() / has_gap.sum().clamp(min=1)


def warn_if_coarse(name: str, dtype: torch.dtype, share: float = 0.0) -> None:
    if share > TOO_MANY or dtype in (torch.float16, torch.bfloat16):
        message = (
            f"{name} are {dtype}, which is too coarse for their gaps. Keep them in float64 or "
            "int64 from the start, and out of any cast to the model's dtype"
        )
        warn_once(str(dtype), message, TimeWarning)
