"""The choice of tiles, on an invented GPU whose spills and timings the tests set."""

import functools
from types import SimpleNamespace

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU
from tests.ops.attention_cases import Case, check_gsm, check_hawkes
from tests.ops.far_cases import LongCase
from tppkernels.ops.runtime import backends, deferred
from tppkernels.ops.runtime.backends import FirstUse
from tppkernels.ops.runtime.probes import Trial

tuning = pytest.importorskip("tppkernels.ops.triton_loops.tuning")
loops = pytest.importorskip("tppkernels.ops.triton_loops.launch")
programs = loops.programs
hardware = tuning.hardware
LADDER = tuple(tuning.Tile(rows, 16, 4) for rows in (256, 128, 64, 32, 16, 1))
LARGE = tuning.FEWEST_PAIRS


class Gpu:
    """The first tile needs too much shared memory, and the second spills too much. Small tiles are fast."""

    def __init__(self):
        self.spills = {128: 5000}
        self.tried = []
        self.wrong = set()
        self.broken = set()
        self.name = "forward"
        self.device = torch.device(GPU)
        self.first_use = FirstUse.of("invented", "triton", Trial(self.device, torch.float32))

    def run(self, tile):
        self.tried.append(tile.rows)
        if tile.rows == 256:
            raise tuning.OutOfResources(2, 1, "shared memory")
        if tile.rows in self.broken:
            raise RuntimeError("PassManager::run failed")
        return SimpleNamespace(n_spills=self.spills.get(tile.rows, 0))

    def results_on(self, tile):
        last = 1.1 if tile.rows in self.wrong else 1.0
        return [torch.tensor([5, -torch.inf, torch.nan]), torch.tensor([last])]

    def choose(self, pairs, variant="a"):
        return tuning.choose(LADDER, self, variant, pairs).rows


@pytest.fixture(autouse=True)
def as_if_real(monkeypatch):
    pretended = hardware.of(torch.device(GPU))._replace(is_interpreter=False)
    monkeypatch.setattr(hardware, "of", lambda device: pretended)
    monkeypatch.setattr(tuning, "_chosen_tiles", {})
    monkeypatch.setattr(backends, "_first_failures", {})
    monkeypatch.setattr(backends, "_warned", set())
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
    with pytest.warns(tk.BackendWarning, match=r"not use Tile\(rows=16, .*results differ"):
        assert gpu.choose(LARGE) == 32


def test_nor_is_one_that_fails_to_compile():
    gpu = Gpu()
    gpu.broken = {64}
    with pytest.warns(tk.BackendWarning, match=r"not use Tile\(rows=64, .*PassManager"):
        assert gpu.choose(10) == 32


def test_a_tile_may_spill_a_few_registers():
    gpu = Gpu()
    gpu.spills = {128: 100}
    assert gpu.choose(10) == 128
    assert gpu.tried == [256, 128]


def test_if_all_spill_too_many_it_takes_the_one_that_spills_least():
    gpu = Gpu()
    gpu.spills = {128: 900, 64: 300, 32: 200, 16: 400, 1: 400}
    assert gpu.choose(10) == 32


def test_the_fastest_tile_must_pass_its_own_check(monkeypatch):
    def first_failure(use):
        return "it is wrong" if use.trial.forced.tile.rows == 16 else None

    monkeypatch.setattr(backends, "has_passed", lambda use: True)
    monkeypatch.setattr(backends, "first_failure", first_failure)
    with pytest.warns(tk.BackendWarning, match=r"not use Tile\(rows=16, .*it is wrong"):
        assert Gpu().choose(LARGE) == 64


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


@pytest.fixture
def time_every_call(monkeypatch):
    """A function that has small calls timed. It calls `after_launch` with each launch's arguments."""
    run_programs = programs.run

    def start(after_launch):
        def without_spills(*place, **arguments):
            run_programs(*place, **arguments)
            after_launch(arguments)
            return SimpleNamespace(n_spills=0)

        monkeypatch.setattr(programs, "run", without_spills)
        monkeypatch.setattr(tuning, "FEWEST_PAIRS", 0)
        monkeypatch.setattr(tuning, "MOST_TIMED", 2)

    return start


@pytest.mark.filterwarnings("error::tppkernels.BackendWarning")
def test_trials_leave_no_trace_in_the_gradients(time_every_call):
    tiles = set()
    time_every_call(lambda arguments: tiles.add((arguments.get("ROWS"), arguments.get("COLUMNS"))))
    check_hawkes(Case(20, batch=2, heads=1, ragged=True), "triton", device=GPU)
    assert {(64, 16), (16, 32)} <= tiles


@pytest.mark.filterwarnings("error::tppkernels.BackendWarning")
def test_tiles_that_cut_other_panels_still_agree(time_every_call, monkeypatch):
    """They spread the table's gradient over its coefficients in other ways."""
    ladder = tuple(tuning.Tile(64, 32, 4, inner_columns=columns) for columns in (32, 64))
    monkeypatch.setattr(tuning, "LONG", 0)
    monkeypatch.setattr(tuning, "forward_ladder", lambda q, v: ladder[:1])
    monkeypatch.setattr(tuning, "backward_ladder", lambda q, v: ladder)
    widths = set()
    time_every_call(lambda arguments: widths.add(arguments.get("INNER_COLUMNS")))
    LongCase(290, op="softmax").check("triton", GPU)
    assert {32, 64} <= widths


def table_sums(arguments):
    return arguments["operands"].gradient.sums


def feature_grads(arguments):
    return arguments["operands"].keys.grads


@pytest.mark.parametrize(
    ("check", "result_of"),
    [
        (check_hawkes, lambda arguments: arguments["grad_v"].data),
        (check_hawkes, table_sums),
        (functools.partial(check_gsm, mode="bias"), feature_grads),
    ],
    ids=["grad_v", "table", "features"],
)
@pytest.mark.not_for_kit
def test_a_faster_tile_with_any_wrong_gradient_is_not_taken(check, result_of, time_every_call):
    def spoil_the_faster(arguments):
        if "grad_k" in arguments and arguments["ROWS"] == 16:
            result_of(arguments).mul_(1.1)

    time_every_call(spoil_the_faster)
    with pytest.warns(tk.BackendWarning, match="in backward_for_keys"):
        check(Case(9, batch=1, heads=1), "triton", device=GPU)


@pytest.mark.not_for_kit
def test_what_a_rejected_tile_left_behind_does_not_hide_a_fault_of_the_next_loop(time_every_call):
    def spoil_the_faster(arguments):
        if "grad_q" in arguments and arguments["ROWS"] == 16:
            arguments["output"].softmax.for_keys.fill_(torch.nan)
        if "grad_k" in arguments and arguments["ROWS"] == 16:
            arguments["grad_k"].data.mul_(1.1)

    time_every_call(spoil_the_faster)
    with pytest.warns(tk.BackendWarning, match="does not use Tile"):
        check_hawkes(Case(9, batch=1, heads=1), "triton", device=GPU)
