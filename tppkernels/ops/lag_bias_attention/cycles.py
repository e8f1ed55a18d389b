"""A periodic bias of the lag. It has a low rank, so the kernels take it as channels of q and k:

a cos(x - y) + b sin(x - y) = (a cos x + b sin x) cos y + (a sin x - b cos x) sin y
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tppkernels.ops.runtime import checks, modes


def checked_periods(periods: object) -> tuple[float, ...]:
    if not isinstance(periods, Iterable) or isinstance(periods, str):
        raise TypeError(f"periods must be a sequence of numbers, such as (1, 7), got {periods!r}")
    given = tuple(periods)
    for period in given:
        checks.number("periods", period, 1e-30, 1e30)
    return tuple([float(period) for period in given])


class Cycles(NamedTuple):
    periods: tuple[float, ...]
    amplitudes: Tensor  # [H or 1, periods, harmonics, 2], of the cosine and the sine

    def count_channels(self) -> int:
        return 2 * len(self.periods) * self.amplitudes.shape[2]

    def bias(self, lags: Tensor, dtype: torch.dtype) -> Tensor:
        """The reference: [B, H or 1, Lq, Lk] from float64 lags [B, Lq, Lk]."""
        angles = self._angles(lags, dtype)
        a, b = self.amplitudes.to(dtype).flatten(1, 2).unbind(-1)
        return (angles.cos() @ a.T + angles.sin() @ b.T).permute(0, 3, 1, 2)

    def appended_to(self, heads: Tensor, times: Tensor) -> Tensor:
        """[B, H, L, D + channels], stored as a layer's heads are. See `for_keys` too."""
        angles = self._angles(times, torch.float32)[:, :, None]
        cosine, sine = angles.cos(), angles.sin()
        a, b = self.amplitudes.float().flatten(1, 2).unbind(-1)
        channels = torch.stack([a * cosine + b * sine, a * sine - b * cosine], -1).flatten(3)
        channels = channels.to(heads.dtype).expand(-1, -1, heads.shape[1], -1)
        return torch.cat([heads.transpose(1, 2), channels], 3).transpose(1, 2)

    def for_keys(self) -> "Cycles":
        """A key's channels are a query's with a = 1 and b = 0."""
        _, periods, harmonics, _ = self.amplitudes.shape
        return Cycles(self.periods, _plain_cosines(periods, harmonics, self.amplitudes.device))

    def _angles(self, times: Tensor, dtype: torch.dtype) -> Tensor:
        """[..., periods x harmonics]. Whole turns are dropped in float64, so any time keeps its phase."""
        turns = torch.stack([times / period for period in self.periods], -1)
        phases = (turns - turns.floor()).to(dtype) * (2 * math.pi)
        harmonics = torch.arange(1, self.amplitudes.shape[2] + 1, device=times.device)
        return (phases[..., None] * harmonics).flatten(-2)


@modes.cached_when_eager
def _plain_cosines(periods: int, harmonics: int, device: torch.device) -> Tensor:
    ones = torch.ones(1, periods, harmonics, 1, dtype=torch.float32, device=device)
    return nn.functional.pad(ones, (0, 1))
