"""The counter-based draws of csrc/common/random.h, in int64 arithmetic that wraps."""

import torch
from torch import Tensor

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64


def _fold(x: Tensor, shift: int) -> Tensor:
    return x ^ ((x >> shift) & (2 ** (64 - shift) - 1))


def _mix(x: Tensor) -> Tensor:
    x = _fold(x, 30) * (0xBF58476D1CE4E5B9 - 2**64)
    x = _fold(x, 27) * (0x94D049BB133111EB - 2**64)
    return _fold(x, 31)


class Streams:
    """One stream for each (row, sample)."""

    def __init__(self, seed: Tensor, rows: Tensor, samples: Tensor) -> None:
        self.state = _mix(_mix(seed + rows * _GOLDEN) + samples * _GOLDEN)

    def uniform(self, which: Tensor) -> Tensor:
        """The next float64 in (0, 1) of the streams `which`."""
        self.state[which] += _GOLDEN
        return (((_mix(self.state[which]) >> 12) & (2**52 - 1)).double() + 0.5) * 2.0**-52

    def exponential(self, which: Tensor) -> Tensor:
        return -torch.log(self.uniform(which))
