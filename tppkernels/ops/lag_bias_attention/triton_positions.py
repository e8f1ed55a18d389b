"""A bias by position on a tile, and its gradient. `Positions` in bias.py is the reference."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from tppkernels.ops.lag_table import triton_gradient
from tppkernels.ops.triton_loops.tiles import entries


class Positions(NamedTuple):
    table: Tensor  # [H, distances]
    places: Tensor  # [B, Lq] int32
    head_bytes: int  # 4 for each distance. A count could be 1: see the top of tiles.py
    bytes_before: int  # in a slot of the gradient, where it follows that of the lag's table


@triton.jit
def _distances(positions):
    return positions.head_bytes >> 2


@triton.jit
def _entry(positions, pairs):
    places = tl.load(entries(positions.places, pairs.queries), pairs.queries.is_real, other=0)
    return tl.minimum(tl.maximum(places - pairs.keys.index, 0), _distances(positions) - 1)


@triton.jit
def read(positions, pairs):
    return tl.load(positions.table + pairs.h * _distances(positions) + _entry(positions, pairs))


@triton.jit
def add_gradient(positions, gradient, pairs, grad):
    """Most pairs of a long sequence lie at an end of the table, so a row first sums those."""
    entry = _entry(positions, pairs)
    first = (positions.bytes_before >> 2) + pairs.h * _distances(positions)
    last_entry = _distances(positions) - 1
    is_last = entry == last_entry
    is_first = (entry == 0) & ~is_last
    triton_gradient.add_at(gradient, first + entry, tl.where(is_first | is_last, 0.0, grad))
    of_first = tl.sum(tl.where(is_first, grad, 0.0), 1, keep_dims=True)
    of_last = tl.sum(tl.where(is_last, grad, 0.0), 1, keep_dims=True)
    triton_gradient.add_at(gradient, first, of_first)
    triton_gradient.add_at(gradient, first + last_entry, of_last)
