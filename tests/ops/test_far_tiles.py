"""Far tiles: their reference against phi itself, and the CPU kernels against float64."""

import dataclasses

import pytest
import torch
from hypothesis import example, given, settings

import tppkernels as tk
from tests.helpers import assert_near
from tests.ops import far_cases
from tests.ops.attention_cases import EVERY_ISA, OnCpu
from tests.ops.far_cases import KERNELS, TIMES, TYPES, LongCase
from tppkernels.ops.lag_table.smoothness import rough_windows
from tppkernels.ops.lag_table.tolerance import TOLERANCE
from tppkernels.ops.table_attention import far_reference

TILE = 64


def tiles_of(kernel, times, length=1024, wide_tolerance=None):
    """For each tile off the diagonal: whether it is far, and the worst error of expanding it."""
    torch.manual_seed(0)
    phi = KERNELS[kernel]()
    all_times = TIMES[times](length)
    types = torch.arange(TILE) % TYPES
    table = tk.tabulate(phi, all_times[-1] - all_times[0], signed=True)
    rough = rough_windows(table, TOLERANCE, wide_tolerance)
    is_wide = wide_tolerance is not None
    blocks = all_times.split(TILE)
    for i, queries in enumerate(blocks):
        for keys in blocks[:i] + blocks[i + 1 :]:
            lags = queries[:, None] - keys
            by_key = far_reference.of_keys(table, queries, keys, types).mT - table.of_types(
                lags.T, types
            )
            by_query = far_reference.of_queries(table, queries, keys, types) - table.of_types(
                lags, types
            )
            error = torch.maximum(by_key.abs().max(), by_query.abs().max()).item()
            yield far_reference.is_far(queries, keys, table, rough, is_wide), error


@pytest.mark.parametrize(
    ("kernel", "times"),
    [*((name, "poisson") for name in KERNELS), *(("network", x) for x in TIMES)],
)
def test_an_expansion_meets_the_tables_tolerance_on_far_tiles(kernel, times):
    errors = [error for is_far, error in tiles_of(kernel, times) if is_far]
    assert len(errors) > 30
    assert max(errors) < TOLERANCE


@pytest.mark.parametrize("kernel", KERNELS)
def test_and_that_of_half_precision_with_wide_windows(kernel):
    tiles = tiles_of(kernel, "bursts", wide_tolerance=1e-3)
    errors = [error for is_far, error in tiles if is_far]
    assert len(errors) > 30
    assert max(errors) < 1e-3


@pytest.mark.parametrize(
    ("kernel", "times"), [("peak", "poisson"), ("kink", "poisson"), ("power", "bursts")]
)
def test_and_would_miss_it_on_other_tiles_off_the_diagonal(kernel, times):
    assert max(error for _, error in tiles_of(kernel, times)) > 100 * TOLERANCE


def test_most_tiles_of_a_long_sequence_are_far():
    far_below_the_diagonal = sum(is_far for is_far, _ in tiles_of("network", "poisson")) / 2
    causal_tiles = 16 * 17 / 2
    assert 0.7 < far_below_the_diagonal / causal_tiles < 0.78


def test_a_peak_is_rough_at_its_own_lags_and_side_alone():
    table = tk.tabulate(KERNELS["one-sided"](), 4000, signed=True)
    sides, octaves = rough_windows(table, TOLERANCE).any(-1).nonzero().T.tolist()
    assert (sides, octaves) == ([1, 1], [6, 7])


def test_the_gradient_of_an_expansion_is_that_of_a_smooth_kernels_parameters():
    torch.manual_seed(0)
    phi = KERNELS["network"]()
    keys, _, _, queries = TIMES["poisson"](4 * TILE).split(TILE)
    types = torch.arange(TILE) % TYPES
    weights = torch.randn(1, TILE, TILE, dtype=torch.float64)
    expanded = far_reference.of_keys(tk.tabulate(phi, 400), queries, keys, types)
    exact = phi.of_types(queries - keys[:, None], types).mT
    found = torch.autograd.grad(expanded, list(phi.parameters()), weights)
    expected = torch.autograd.grad(exact, list(phi.parameters()), weights)
    for a, b in zip(found, expected, strict=True):
        assert_near(a, b, 2e-5)


@settings(max_examples=12)
@given(far_cases.long_cases(640, 800))
@example(LongCase(1000, kernel="peak"))
@example(LongCase(700, kernel="kink", op="silu"))
@example(LongCase(700, kernel="power", times="bursts", op="three"))
@example(LongCase(700, times="ties", mask="full", op="softmax"))
@example(LongCase(1000, kernel="power", mask="packed"))
@example(LongCase(667, times="tiny", mask="queries", seed=60))
@example(LongCase(1000, mask="padded", op="softmax"))
@example(LongCase(700, mask="blind", op="three"))
@example(LongCase(700, mask="blind", op="silu"))
def test_the_cpu_kernels(case):
    case.check([*EVERY_ISA, OnCpu(threads=3)])


def test_the_cpu_kernels_expand_a_tabulated_kernel():
    assert far_cases.blurred_share(*far_cases.coefficient_gradients("cpu", 700)) > 0.2


def as_a_parameter(table):
    table.coefficients.detach_().requires_grad_()
    return table


@pytest.mark.parametrize(
    "make_table",
    [as_a_parameter, lambda table: dataclasses.replace(table, coefficients=2 * table.coefficients)],
)
def test_but_not_a_table_whose_coefficients_are_learned(make_table):
    assert far_cases.blurred_share(*far_cases.coefficient_gradients("cpu", 700, make_table)) == 0


def test_nor_past_the_tolerance_that_it_was_tabulated_with():
    torch.manual_seed(0)
    q = torch.randn(1, 1, 900, 8)
    times = TIMES["poisson"](900)[None]
    table = tk.tabulate(lambda lags: 4e-6 * torch.sin(lags / 3)[None, None], 1000, tolerance=1e-8)
    zero = torch.zeros_like(q)
    found = tk.lag_bias_attention(zero, zero, q, times, None, table, activation="silu")
    expected = tk.lag_bias_attention(
        zero, zero, q, times, None, table, activation="silu", backend="reference"
    )
    assert_near(found, expected, 1e-3, floor=0)


def test_a_peak_between_the_usual_samples_is_found_by_the_finest():
    def phi(lags):
        return 1 + torch.exp(-(((lags[None, None] - 600) / 2) ** 2))

    with pytest.warns(tk.TableWarning, match=r"near lag (59|60)\d"):
        tk.tabulate(phi, 1000, pieces_per_octave=256)


def test_a_traced_table_is_expanded_up_to_the_longest_lag():
    """Past that lag it is not phi, which must neither count as a kink nor be read."""
    torch.manual_seed(0)
    q = torch.randn(1, 1, 1500, 8)
    times = TIMES["poisson"](1500)[None]

    def attend(backend):
        phi = lambda lags: (1 + lags[None, None]) ** -0.4  # noqa: E731
        return tk.hawkes_attention(q, q, q, times, None, phi, backend=backend)

    graphs = []
    traced = torch.compile(
        attend, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    assert_near(traced("cpu"), attend("reference"), 2e-5)
    [call] = [x for x in graphs[0].graph.nodes if "hawkes_attention" in str(x.target)]
    *_, far_tolerance, reach = call.args
    assert far_tolerance == TOLERANCE
    assert isinstance(reach, torch.fx.Node)
