"""A GPU kernel is used by itself only after it has matched the reference."""

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, assert_near, event_times
from tppkernels.ops.attention import probe
from tppkernels.ops.runtime import backends, deferred, native
from tppkernels.ops.runtime.backends import FirstUse
from tppkernels.ops.runtime.probes import ForcedTile, Probe, Trial

loops = pytest.importorskip("tppkernels.ops.triton_loops.launch")
programs = loops.programs
tuning = loops.tuning
LARGEST_TILE = max(tile.rows for tile in tuning.FORWARD_TILES)


@pytest.fixture(autouse=True)
def only_gpu_kernels(monkeypatch):
    monkeypatch.setattr(
        backends,
        "OPS",
        {name: op._replace(offered=op.offered[-1:]) for name, op in backends.OPS.items()},
    )
    monkeypatch.setattr(backends, "_first_failures", {})
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(tuning, "_chosen_tiles", {})
    monkeypatch.setenv("TPPKERNELS_SIMULATE_CUDA", "1")


@pytest.fixture
def short_check(monkeypatch):
    """For faults that show in one block, as the interpreter is slow."""
    if GPU == "cpu":
        monkeypatch.setattr(probe, "FIRST_LENGTH", 12)


def attend(backend=None, length=9):
    torch.manual_seed(0)
    q, times = torch.randn(1, 1, length, 4).to(GPU), event_times(1, length).to(GPU)
    with torch.inference_mode():
        return tk.hawkes_attention(
            q,
            q,
            q,
            times,
            None,
            lambda x: torch.exp(-x)[None, None],
            dropout_p=0.3,
            backend=backend,
        )


def spoil_launches(monkeypatch, spoil):
    """Calls `spoil` with the arguments of each launch, after it."""
    launch = programs.run

    def spoilt(kernel, *place, **arguments):
        compiled = launch(kernel, *place, **arguments)
        spoil(kernel.__name__, arguments)
        return compiled

    monkeypatch.setattr(programs, "run", spoilt)


def assert_gives_way(cause):
    with pytest.warns(tk.BackendWarning, match=f"slow reference.*failed its first check.*{cause}"):
        assert torch.equal(attend(), attend("reference"))


@pytest.mark.filterwarnings("error::tppkernels.BackendWarning")
def test_a_right_kernel_is_checked_once_and_leaves_the_seed_alone(monkeypatch, short_check):
    assert torch.equal(attend(), attend("triton"))
    monkeypatch.setattr(Probe, "failure", None)
    attend()


@pytest.mark.parametrize(
    ("name", "result"), [("out", 0), ("grad_q", 1), ("grad_k", 2), ("grad_v", 3)]
)
@pytest.mark.not_for_kit
def test_a_wrong_result_gives_way_to_the_reference(name, result, monkeypatch, short_check):
    def spoil(kernel, arguments):
        if name in arguments:
            arguments[name].data.mul_(1.1)

    spoil_launches(monkeypatch, spoil)
    assert_gives_way(f"result {result} is off by")


@pytest.mark.not_for_kit
def test_so_does_a_wrong_gradient_of_the_table(monkeypatch, short_check):
    def spoil(kernel, arguments):
        if kernel == "backward_for_keys":
            arguments["operands"].gradient.sums.mul_(1.1)

    spoil_launches(monkeypatch, spoil)
    assert_gives_way("result 4 is off by")


def test_so_does_a_kernel_that_cannot_be_launched(monkeypatch):
    def fail(*place, **arguments):
        raise RuntimeError("out of resources")

    monkeypatch.setattr(programs, "run", fail)
    assert_gives_way("out of resources")


@pytest.mark.not_for_kit
def test_so_does_one_that_leaves_out_its_third_block_of_rows(monkeypatch):
    def spoil(kernel, arguments):
        if kernel == "forward":
            arguments["out"].data[:, :, 2 * LARGEST_TILE :] = 0

    spoil_launches(monkeypatch, spoil)
    assert_gives_way("result 0 is off by")


@pytest.mark.not_for_kit
def test_a_wrong_tile_that_the_first_check_did_not_use_gives_way_to_another(
    monkeypatch, short_check
):
    """A single query has tiles of its own, and here they all are wrong."""

    def spoil(kernel, arguments):
        if arguments.get("ROWS") == 1:
            arguments["out"].data.mul_(1.1)

    spoil_launches(monkeypatch, spoil)
    with pytest.warns(tk.BackendWarning, match=r"does not use Tile\(rows=1, .* in forward") as said:
        found = attend(length=1)
    assert_near(found, attend("reference", length=1), 1e-4)
    assert not any("slow reference" in str(warning.message) for warning in said)


def test_a_capture_takes_only_a_tile_that_was_checked(monkeypatch, short_check):
    trial = Trial(torch.empty(0, device=GPU).device, torch.float32)
    backends._first_failures[FirstUse.of("hawkes_attention", "triton", trial)] = None
    monkeypatch.setattr(deferred, "is_capturing", lambda device: True)
    with pytest.raises(RuntimeError, match=r"no checked tile.*call it once before"):
        attend()

    checked = tuning.Tile(16, 32, 4)
    forced = trial._replace(forced=ForcedTile("forward", checked))
    backends._first_failures[FirstUse.of("hawkes_attention", "triton", forced)] = None
    launches = []
    spoil_launches(monkeypatch, lambda kernel, arguments: launches.append(arguments))
    attend()
    tiles = [(x["ROWS"], x["COLUMNS"], x["num_warps"]) for x in launches if "ROWS" in x]
    assert tiles == [(checked.rows, checked.columns, checked.warps)]


@pytest.mark.skipif(isinstance(native.load("_cuda"), str), reason="no CUDA module")
def test_the_cuda_kernels_are_guarded(monkeypatch):
    assert (
        backends.OPS["thinning"].probe.failure("cuda", Trial(torch.device(GPU), torch.float32))
        is None
    )
    run = native.Launch.run
    monkeypatch.setattr(
        native.Launch, "run", lambda call, name: (call.set(move_cost=2.0), run(call, name))
    )
    times, types = torch.ones(1, 1, device=GPU), torch.zeros(1, 1, dtype=torch.int64, device=GPU)
    with pytest.warns(tk.BackendWarning, match="otd .* off by"):
        assert_near(tk.otd(times, types, times + 0.5, types, 1), torch.tensor([[0.5]]), 0)


@pytest.mark.parametrize("op", ["thinning", "otd"])
def test_a_result_that_is_never_written_is_found_out(op, monkeypatch):
    """Even where the memory still holds the right one."""
    seen = []
    monkeypatch.setattr(backends, "obstacle", lambda backend, device: None)
    monkeypatch.setattr(native.Launch, "run", lambda call, name: seen.append(call.tensors[-1]))
    assert backends.OPS[op].probe.failure("cuda", Trial(torch.device(GPU), torch.float32))
    assert (seen[0].isnan() | (seen[0] < -(2**62))).all()


@pytest.mark.parametrize("op", ["hawkes_attention", "gsm_attention", "lag_bias_attention"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(op, dtype, short_check):
    assert backends.OPS[op].probe.failure("triton", Trial(torch.device(GPU), dtype)) is None
