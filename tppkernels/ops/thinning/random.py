"""The counter-based draws of csrc/common/random.h, in int64 arithmetic that wraps."""

import torch
from torch import Tensor

# The constants are SplitMix64's, as signed numbers.
_GOLDEN = 0x9E3779B97F4A7C15 - 2**64


def _unsigned_shift(x: Tensor, shift: int) -> Tensor:
    """x >> shift, filled with zeros and not with the sign."""
    return (x >> shift) & (2 ** (64 - shift) - 1)


def _xor_shift(x: Tensor, shift: int) -> Tensor:
    return x ^ _unsigned_shift(x, shift)


def _mix(x: Tensor) -> Tensor:
    x = _xor_shift(x, 30) * (0xBF58476D1CE4E5B9 - 2**64)
    x = _xor_shift(x, 27) * (0x94D049BB133111EB - 2**64)
    return _xor_shift(x, 31)


class Streams:
    """One stream for each (row, sample)."""

    def __init__(self, seed: Tensor, rows: Tensor, samples: Tensor) -> None:
        self.state = _mix(_mix(seed + rows * _GOLDEN) + samples * _GOLDEN)

    def uniform(self, which: Tensor) -> Tensor:
        """The next float64 in (0, 1) of the streams `which`."""
        self.state[which] += _GOLDEN
        top_52_bits = _unsigned_shift(_mix(self.state[which]), 12)
        return (top_52_bits.double() + 0.5) * 2.0**-52

    def exponential(self, which: Tensor) -> Tensor:
        return -torch.log(self.uniform(which))
