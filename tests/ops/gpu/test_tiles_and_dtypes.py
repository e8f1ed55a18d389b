"""Every tile that a call may choose, in every dtype, over several blocks of rows and of columns.

The interpreter is slow, and knows nothing of warps. There, the ops and dtypes take turns, and each
shape of tile is tried once. test_triton_far.py has the tiles of long calls.
"""

import dataclasses
import functools
import itertools

import pytest
import torch

from tests.helpers import GPU
from tests.ops.attention_cases import CASES, Case, check_gsm, check_hawkes, check_lag_bias
from tests.ops.decoding_cases import assert_steps_equal_whole_passes

tuning = pytest.importorskip("tppkernels.ops.triton_loops.tuning")

IS_INTERPRETED = GPU == "cpu"
HALVES = (torch.float16, torch.bfloat16)
DTYPES = (torch.float32, *HALVES)
CHECKS = {
    "hawkes": check_hawkes,
    "softmax": functools.partial(check_lag_bias, activation="softmax"),
    "product": functools.partial(check_gsm, mode="product"),
}
RARER_CHECKS = {
    "three": functools.partial(check_hawkes, kernels=3),
    "silu": functools.partial(check_lag_bias, activation="silu"),
    "bias": functools.partial(check_gsm, mode="bias"),
}


def combinations(first, *others):
    """All of them on a GPU. Interpreted, each of `first` comes once."""
    if IS_INTERPRETED:
        return list(zip(first, *map(itertools.cycle, others), strict=False))
    return list(itertools.product(first, *others))


def forward_tiles():
    if IS_INTERPRETED:
        return list({(tile.rows, tile.columns): tile for tile in tuning.FORWARD_TILES}.values())
    return tuning.FORWARD_TILES


def readable(value):
    is_tile = isinstance(value, tuning.Tile)
    return "x".join(map(str, value)) if is_tile else str(value).removeprefix("torch.")


@pytest.fixture
def force(monkeypatch):
    """A function after which every loop uses a tile, if it is one of those that it may choose."""
    choose = tuning.choose

    def use(tile):
        def forced(ladder, loop, variant, pairs):
            is_backward = loop.name.startswith("backward")
            if is_backward and tile not in tuning.BACKWARD_TILES:
                return choose(ladder, loop, variant, pairs)
            return tile

        monkeypatch.setattr(tuning, "choose", forced)

    return use


def test_no_ladder_has_a_tile_that_is_left_out_here(monkeypatch):
    hardware = tuning.hardware
    for major, queries, dim in itertools.product((7, 9), (1, 9, 99, 999), (16, 128)):
        monkeypatch.setattr(hardware, "of", lambda device, major=major: hardware.nvidia(major))
        q = torch.empty(1, 1, queries, dim)
        assert set(tuning.forward_ladder(q, q)) <= {
            *tuning.FORWARD_TILES,
            *tuning.LONG_TILES,
        }
        assert set(tuning.backward_ladder(q, q)) <= {
            *tuning.BACKWARD_TILES,
            *tuning.LONG_TILES,
        }
    assert set(tuning.BACKWARD_TILES) <= set(tuning.FORWARD_TILES)


@pytest.mark.parametrize("tile", tuning.LONG_TILES, ids=readable)
def test_masked_tiles_end_where_inner_ones_start(tile):
    assert tile.inner_columns % tile.columns == 0


@pytest.mark.parametrize(
    ("tile", "op", "dtype"), combinations(forward_tiles(), CHECKS, DTYPES[::-1]), ids=readable
)
def test_a_tile(tile, op, dtype, force):
    force(tile)
    case = Case(200, dim=64, batch=3, ragged=True, dtype=dtype, repeats=3)
    if IS_INTERPRETED:
        case = Case(max(tile.rows, tile.columns) + 5, batch=1, heads=1, dtype=dtype)
    CHECKS[op](case, "triton", device=GPU)


@pytest.mark.parametrize(
    ("tile", "attention", "dtype"),
    combinations(forward_tiles(), ("hawkes", "silu", "gsm"), DTYPES),
    ids=readable,
)
def test_a_tile_in_decoding(tile, attention, dtype, force):
    force(tile)
    samples = tile.rows + 1 if IS_INTERPRETED else 133
    assert_steps_equal_whole_passes(attention, samples, None, 2, "triton", GPU, dtype=dtype)


@pytest.mark.parametrize("dtype", HALVES, ids=readable)
@pytest.mark.parametrize(
    ("op", "name"), combinations([*CHECKS, *RARER_CHECKS], ("D80", "cross", "grouped"))
)
def test_half_precision(op, name, dtype, quickened):
    case = dataclasses.replace(CASES[name], dtype=dtype)
    (CHECKS | RARER_CHECKS)[op](quickened(case), "triton", device=GPU)
