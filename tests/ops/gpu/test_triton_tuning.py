"""The choice of tiles, on an invented GPU whose spills and timings the tests set."""

from types import SimpleNamespace

import pytest
import torch

from tests.helpers import GPU
from tests.ops.attention_cases import Case, check_hawkes
from tppkernels.ops.runtime import deferred

tuning = pytest.importorskip("tppkernels.ops.attention.triton_tuning")
loops = pytest.importorskip("tppkernels.ops.attention.triton")
hardware = tuning.triton_hardware
LADDER = tuple(tuning.Tile(rows, 16, 4) for rows in (256, 128, 64, 32, 16, 1))
LARGE = tuning.FEWEST_PAIRS


class Gpu:
    """The first tile needs too much shared memory, and the second spills. Small tiles are fast."""

    def __init__(self):
        self.spills = {128: 8}
        self.tried = []
        self.wrong = set()
        self.result = torch.zeros(3, device=GPU)

    def run(self, tile):
        self.tried.append(tile.rows)
        if tile.rows == 256:
            raise tuning.OutOfResources(2, 1, "shared memory")
        self.result.fill_(1.1 if tile.rows in self.wrong else 1)
        return SimpleNamespace(n_spills=self.spills.get(tile.rows, 0))

    def choose(self, pairs, variant="a"):
        return tuning.choose(LADDER, self, variant, pairs).rows


@pytest.fixture(autouse=True)
def as_if_real(monkeypatch):
    pretended = hardware.of(torch.device(GPU))._replace(is_interpreter=False)
    monkeypatch.setattr(hardware, "of", lambda device: pretended)
    monkeypatch.setattr(tuning, "_chosen_tiles", {})
    monkeypatch.setattr(tuning, "_milliseconds", lambda loop, tile: tile.rows)


def test_a_small_call_takes_the_first_tile_that_fits_and_remembers_it():
    gpu = Gpu()
    assert [gpu.choose(10), gpu.choose(1000)] == [64, 64]
    assert gpu.tried == [256, 128, 64]
    gpu.choose(10, "another variant")
    assert len(gpu.tried) == 6


def test_a_large_call_takes_the_fastest_of_a_few():
    assert Gpu().choose(LARGE) == 16


def test_a_tile_that_gives_another_result_is_not_taken():
    gpu = Gpu()
    gpu.wrong = {16}
    assert gpu.choose(LARGE) == 32


def test_if_all_spill_it_takes_the_one_that_spills_least():
    gpu = Gpu()
    gpu.spills = {128: 8, 64: 6, 32: 2, 16: 4, 1: 4}
    assert gpu.choose(LARGE) == 32


def test_deterministic_mode_ignores_timings(monkeypatch):
    gpu = Gpu()
    gpu.choose(LARGE)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert gpu.choose(LARGE) == 64


def test_nothing_is_tried_during_a_capture(monkeypatch):
    gpu = Gpu()
    gpu.choose(10)
    gpu.tried.clear()
    monkeypatch.setattr(deferred, "is_capturing", lambda device: True)
    assert [gpu.choose(10), gpu.choose(LARGE)] == [64, 64]
    assert not gpu.tried


def test_trials_leave_no_trace_in_the_gradients(monkeypatch):
    run_programs = loops.run_programs
    tiles = set()

    def without_spills(*place, **arguments):
        run_programs(*place, **arguments)
        tiles.add((arguments.get("ROWS"), arguments.get("COLUMNS")))
        return SimpleNamespace(n_spills=0)

    monkeypatch.setattr(loops, "run_programs", without_spills)
    monkeypatch.setattr(tuning, "FEWEST_PAIRS", 0)
    check_hawkes(Case(20, batch=1, heads=1), "triton", device=GPU)
    assert {(64, 16), (16, 32)} <= tiles
