"""The cases on which the Triton kernel of the layout is compared with the reference."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial
from tppkernels.ops.timeline import layout, layout_triton
from tppkernels.ops.timeline.layout import Events, Mask

LENGTH = (
    133  # a block, and part of a second. An index that is off by one still misses the tolerance
)
OFFSETS = (0, 7, 7, 8, 130, LENGTH)
# Times are whole tenths, and many lags lie between this and the float32 that is nearest to it.
MAX_LAG = 0.7


def _run(trial: Trial, is_packed: bool, backend: str) -> list[Tensor]:
    tenths = Draws(trial.device).types(1 if is_packed else 2, LENGTH).cumsum(1)
    times = 1000 + tenths.double() / 10
    if is_packed:
        events = Events(times, offsets=torch.tensor(OFFSETS, device=trial.device))
        mask = Mask(causal=False, max_lag=MAX_LAG)
    else:
        events = Events(times, lengths=torch.tensor([LENGTH, 5], device=trial.device))
        mask = Mask(causal=True, window=LENGTH // 3)
    lay_out = layout.lay_out if backend == "reference" else layout_triton.lay_out
    ranges, split_times, is_real, zero_types = lay_out(events, mask)
    return [ranges, *split_times.unbind(-1), is_real, zero_types]


def _cases(trial: Trial) -> Iterator[Case]:
    for is_packed in (False, True):
        yield functools.partial(_run, trial, is_packed)


PROBE = Probe(_cases)
