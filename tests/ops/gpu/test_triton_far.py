"""Far tiles and inner tiles, in Triton."""

import dataclasses
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, example, given, settings

import tppkernels as tk
from tests.helpers import GPU
from tests.ops import far_cases
from tests.ops.attention_cases import Case, check_gsm, check_hawkes
from tests.ops.far_cases import KERNELS, LongCase
from tppkernels.ops.hawkes_attention.fused import Operands
from tppkernels.ops.lag_table.smoothness import rough_windows, wide_tolerance_of
from tppkernels.ops.lag_table.tolerance import TOLERANCE
from tppkernels.ops.table_attention.far_reference import is_far

triton_table = pytest.importorskip("tppkernels.ops.table_attention.triton_table")
triton = pytest.importorskip("triton")
segments = pytest.importorskip("tppkernels.ops.triton_loops.segments")
tl = triton.language
tuning = triton_table.tuning
IS_INTERPRETED = GPU == "cpu"
LENGTH = 330 if IS_INTERPRETED else 1100


def use_tile(monkeypatch, tile):
    """In every loop that may choose it."""
    ladder = (tile._replace(most_spills=10**6), *tuning.LONG_TILES)
    monkeypatch.setattr(tuning, "forward_ladder", lambda q, v: ladder)
    monkeypatch.setattr(tuning, "backward_ladder", lambda q, v: ladder)


@pytest.fixture(autouse=True)
def every_call_is_long(monkeypatch):
    monkeypatch.setattr(tuning, "LONG", 0)
    if IS_INTERPRETED:  # which takes its time by the tile
        use_tile(monkeypatch, tuning.Tile(64, 64, 4, inner_columns=64))


@pytest.fixture
def measured_by_the_reference(monkeypatch):
    """The interpreter would take longer over a fine table than over the attention."""
    if not IS_INTERPRETED:
        return

    def measure(table, rough, wide_tolerance, operands, **_):
        layout = (operands.unit, operands.octave_bits, operands.signed)
        max_lag = (table.largest - 1) * operands.unit
        table = tk.LagTable(operands.table, max_lag, *layout, None)
        for of_width, tolerance in zip(rough, (None, wide_tolerance), strict=False):
            of_width.copy_(rough_windows(table, TOLERANCE, tolerance))

    def smoothness_of(operands, *others):
        with mock.patch.object(
            triton_table.programs, "run", lambda *_, **x: measure(**x, operands=operands)
        ):
            return on_triton(operands, *others)

    on_triton = triton_table.smoothness_of
    monkeypatch.setattr(triton_table, "smoothness_of", smoothness_of)


@settings(
    max_examples=2 if IS_INTERPRETED else 4,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(far_cases.long_cases(LENGTH - 30, LENGTH + 30))
@example(LongCase(LENGTH, kernel="peak"))
@example(LongCase(LENGTH, kernel="kink", op="silu", mask="lengths"))
@example(LongCase(LENGTH, kernel="one-sided", op="softmax", mask="full"))
@example(LongCase(LENGTH, kernel="power", times="bursts", op="three", dropout_p=0.2))
@example(LongCase(LENGTH, times="ties", mask="lengths", dtype=torch.bfloat16))
@example(LongCase(LENGTH + 70, times="epoch", mask="packed", dtype=torch.float16))
@example(LongCase(LENGTH, kernel="peak", mask="full", dtype=torch.float16))
@example(LongCase(LENGTH, op="softmax", kernel="power", dtype=torch.float16))
@example(LongCase(LENGTH, kernel="steep", op="softmax", mask="late", dtype=torch.float16))
@example(LongCase(LENGTH + 70, mask="shuffled"))
@example(LongCase(LENGTH + 70, mask="blind"))
def test_against_float64(measured_by_the_reference, case):
    case.check("triton", GPU)


@pytest.mark.parametrize("tile", tuning.LONG_TILES, ids=lambda tile: "x".join(map(str, tile)))
def test_a_tile(tile, monkeypatch):
    use_tile(monkeypatch, tile)
    length = 2 * tile.rows + 70 if IS_INTERPRETED else LENGTH
    for dtype in [torch.float32] if IS_INTERPRETED else [torch.float32, torch.bfloat16]:
        LongCase(length, times="tiny", dtype=dtype).check("triton", GPU)


def test_a_run_of_tiles_that_is_longer_than_one_segment(monkeypatch):
    use_tile(monkeypatch, tuning.Tile(64, 16, 4, inner_columns=16))
    LongCase(340, times="tiny", op="softmax").check("triton", GPU)


@pytest.mark.not_for_kit
def test_a_tabulated_kernel_is_expanded():
    gradients = far_cases.coefficient_gradients("triton", LENGTH, device=GPU)
    assert far_cases.blurred_share(*gradients) > 0.1


@pytest.mark.not_for_kit
def test_a_table_of_ones_own_is_not():
    gradients = far_cases.coefficient_gradients("triton", LENGTH, dataclasses.replace, GPU)
    assert far_cases.blurred_share(*gradients) == 0


def test_inner_tiles_without_a_table():
    case = Case(200, batch=1, heads=1, queries=100, causal=False, ragged=True)
    check_gsm(case, "triton", "product", device=GPU)


def test_far_tiles_in_deterministic_mode(deterministic):
    LongCase(200, times="tiny").check("triton", GPU)


def test_a_gradient_without_vector_atomics(monkeypatch):
    hardware = tuning.hardware
    older = hardware.of(torch.device(GPU))._replace(has_vector_atomics=False)
    monkeypatch.setattr(hardware, "of", lambda device: older)
    check_hawkes(Case(70, batch=1, heads=1), "triton", kernels=3, device=GPU)
    LongCase(140, times="tiny").check("triton", GPU)


@pytest.mark.not_for_kit
@pytest.mark.parametrize(
    ("kernel", "reach"), [("kink", None), ("kink", 120.0), ("one-sided", None)]
)
def test_rough_windows(kernel, reach):
    with torch.no_grad():
        table = tk.tabulate(
            KERNELS[kernel]().to(GPU), 511.9, signed=kernel == "one-sided", tolerance=0.003
        )
    q = torch.empty(1, 1, 1, 16, device=GPU, dtype=torch.bfloat16)
    on_device = None if reach is None else torch.tensor(reach, dtype=torch.float64, device=GPU)
    layout = (table.unit, table.octave_bits, table.signed)
    operands = Operands(table.coefficients, q, q, *layout, TOLERANCE, on_device)
    narrow, wide = triton_table.smoothness_of(operands, q).rough.cpu()[..., 0] != 0
    table = dataclasses.replace(table, max_lag=reach or 511.9)
    assert narrow.tolist() == rough_windows(table, TOLERANCE).any(-1).tolist()
    wide_tolerance = wide_tolerance_of(q.dtype)
    assert wide.tolist() == rough_windows(table, TOLERANCE, wide_tolerance).any(-1).tolist()
    assert narrow.any() == (reach is None)


@triton.jit
def judge_tiles(smoothness, earliest, latest, verdicts, span: tl.constexpr, COUNT: tl.constexpr):
    """Of queries from time 0 to `span`, and each interval of keys."""
    tile = tl.arange(0, COUNT)
    keys = segments.Interval(tl.load(earliest + tile), tl.load(latest + tile))
    queries = segments.Block(None, None, tl.full((), span, tl.float32))
    tl.store(verdicts + tile, segments._is_far(smoothness, queries, keys, False).to(tl.int32))


@pytest.mark.not_for_kit
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_which_tiles_are_far(dtype, measured_by_the_reference):
    with torch.no_grad():
        table = tk.tabulate(KERNELS["one-sided"]().to(GPU), 4000, signed=True, tolerance=0.003)
    q = torch.empty(1, 1, 1, 16, device=GPU, dtype=dtype)
    layout = (table.unit, table.octave_bits, table.signed)
    smoothness = triton_table.smoothness_of(
        Operands(table.coefficients, q, q, *layout, TOLERANCE), q
    )
    queries = torch.tensor([0.0, 20.0])
    ends = torch.randn(512, 2) * 5 + torch.randn(512, 1) * 8  # of an interval, near each other
    on_many_scales = (2 * ends) ** 3 / 30
    keys = on_many_scales.sort().values.clamp(-3000, 3000)
    verdicts = torch.empty(len(keys), dtype=torch.int32, device=GPU)
    earliest, latest = keys.T.contiguous().to(GPU)
    judge_tiles[(1,)](smoothness, earliest, latest, verdicts, 20.0, len(keys))

    narrow, wide = (rough_windows(table, TOLERANCE, x) for x in (None, wide_tolerance_of(dtype)))
    expected = [is_far(queries, times, table, narrow) for times in keys]
    assert sum(expected) > 10
    if dtype is torch.bfloat16:
        is_wide = [is_far(queries, times, table, wide, is_wide=True) for times in keys]
        assert sum(is_wide) > sum(expected) + 10
        expected = [one or other for one, other in zip(expected, is_wide, strict=True)]
    assert verdicts.bool().tolist() == expected
