import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import tppkernels as tk
from tests.helpers import assert_near, event_times, padded, random_pairs

BOTH = pytest.mark.parametrize("backend", ["cpu", "reference"])
COSTS = [0, 0.05, 0.5, 1, 1.5, 2, 3, 4, 50]


def between(a, b, costs, **options):
    sides = [
        (torch.tensor([[t for t, _ in x]]).double(), torch.tensor([[k for _, k in x]]).long())
        for x in (a, b)
    ]
    return tk.otd(*sides[0], *sides[1], costs, **options)


@BOTH
def test_known_answers(backend):
    a = [(1, 0), (3, 1)]
    assert between(a, [(1.5, 0), (3, 0), (9, 1)], [1], backend=backend).item() == 3.5
    assert between(a, [], 1, backend=backend).item() == 2
    assert between([], [], 1, backend=backend).item() == 0


@BOTH
def test_a_tie_goes_to_the_earlier_event(backend):
    for a, b, partners in [
        ([(2, 0)], [(1, 0), (3, 0)], [0]),
        ([(1, 0), (3, 0)], [(2, 0)], [0, -1]),
    ]:
        distance, alignment = between(a, b, 1, backend=backend, return_alignment=True)
        assert (distance.item(), alignment[0, 0].tolist()) == (2, partners)


@BOTH
def test_golden(shared, backend):
    golden = json.loads((shared / "golden/otd.json").read_text())
    sides, lengths = [], {}
    for side in "ab":
        for key, dtype in (("times", torch.float64), ("types", torch.int64)):
            values, lengths[f"lengths_{side}"] = padded(
                [c[f"{key}_{side}"] for c in golden["cases"]], dtype
            )
            sides.append(values)
    found = tk.otd(
        *sides, golden["costs"], move_cost=golden["move_cost"], backend=backend, **lengths
    )
    assert (found - torch.tensor([case["otd"] for case in golden["cases"]])).abs().max() < 1e-4


EVENTS = st.lists(st.tuples(st.floats(0, 12), st.integers(0, 2)), max_size=12).map(sorted)


@given(EVENTS, EVENTS, st.floats(0, 4), st.floats(0.1, 3))
def test_equals_an_assignment_solver(a, b, cost, move):
    savings = [[max(2 * cost - move * abs(s - t), 0) * (j == k) for t, k in b] for s, j in a]
    savings = np.array(savings).reshape(len(a), len(b))
    expected = (
        cost * (len(a) + len(b)) - savings[linear_sum_assignment(savings, maximize=True)].sum()
    )
    assert between(a, b, cost, move_cost=move).item() == pytest.approx(expected, abs=1e-4)
    assert between(a, a, cost, move_cost=move).item() == 0


@pytest.mark.parametrize("grid", [False, True])
def test_matches_the_reference_with_its_alignment(isa, grid):
    sides, options = random_pairs(24, grid)
    options |= {"move_cost": 0.5, "return_alignment": True}
    expected = tk.otd(*sides, COSTS, backend="reference", **options)
    distance, partners = tk.otd(*sides, COSTS, **options)
    assert_near(distance, expected[0], 1e-12)
    assert torch.equal(partners, expected[1])
    assert torch.equal(distance, tk.otd(*sides, COSTS, **options | {"return_alignment": False}))


@BOTH
def test_all_pairs_and_large_type_numbers(backend):
    times, types = event_times(5, 9) + 1.7e9, torch.randint(3, (5, 9))
    grid = tk.otd(
        times[:2],
        types[:2] * 10**12,
        times,
        types * 10**12,
        [1, 2],
        all_pairs=True,
        backend=backend,
    )
    for row in range(2):
        assert_near(
            grid[row], tk.otd(times[[row] * 5], types[[row] * 5], times, types, [1, 2]), 1e-12
        )
    assert tk.otd(times[:0], types[:0], times[:0], types[:0], [1], backend=backend).shape == (0, 1)


def test_long_sequences_keep_their_precision():
    times, types = torch.arange(300_000).double()[None], torch.zeros(1, 300_000, dtype=torch.int64)
    assert tk.otd(times, types, times + 0.125, types, 4).item() == pytest.approx(37_500, rel=1e-9)
    assert tk.otd(times, types, times + 0.125, types, 1e9).item() == 37_500
    with pytest.raises(ValueError, match="pairs of events"):
        tk.otd(times, types, times, types, 1e9, return_alignment=True)


@pytest.mark.parametrize(("num_costs", "num_types"), [(1, 1), (5, 2), (17, 300), (35, 2)])
def test_any_number_of_costs_types_and_events(isa, num_costs, num_types):
    """Rows of one type have 31 to 34 events: on both sides of the longest short table."""
    a, b = (event_times(4, size).round(decimals=1) - 20 for size in (40, 34))
    sides = a, torch.randint(num_types, a.shape), b, torch.randint(num_types, b.shape)
    costs = 4 * torch.rand(num_costs)
    options = {"lengths_b": torch.arange(31, 35), "return_alignment": True}
    distance, partners = tk.otd(*sides, costs, **options)
    expected = tk.otd(*sides, costs, backend="reference", **options)
    assert_near(distance, expected[0], 1e-12)
    assert torch.equal(partners, expected[1])


def test_a_small_shift_is_not_lost_beside_large_times_or_costs():
    a = [(-1e15, 0), (1e-9, 0), (1e15, 0)]
    b = [(-1e15, 0), (3e-9, 0), (1e15, 0)]
    assert between(a, b, 1e30).item() == pytest.approx(2e-9, rel=1e-12)


def test_a_bad_pair_is_found_wherever_the_fault_is():
    times, types = torch.arange(6.0).repeat(3, 1), torch.zeros(3, 6, dtype=torch.int64)
    for place in range(1, 6):
        for wrong in (place - 1.5, math.nan, math.inf):
            spoilt = times.clone()
            spoilt[1, place] = wrong
            for shift in (-9, 0.25, 9):
                with pytest.raises(ValueError, match="times_a"):
                    tk.otd(spoilt, types, times + shift, types, 1)
                with pytest.raises(ValueError, match="times_b"):
                    tk.otd(times + shift, types, spoilt, types, 1)


@BOTH
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times_a": torch.tensor([[2.0, 1]])}, "times_a must not decrease"),
        ({"times_b": torch.tensor([[1, math.inf]])}, "times_b must be finite"),
        ({"times_b": torch.tensor([[math.nan, 1]])}, "times_b must be finite"),
        ({"types_a": torch.tensor([[0, -1]])}, r"types_a\[0, 1\] is -1"),
        ({"types_a": torch.tensor([[10**9, -1]])}, r"types_a\[0, 1\] is -1"),
        ({"lengths_b": torch.tensor([3])}, r"lengths_b\[0\] is 3"),
        ({"times_b": torch.ones(2, 2)}, "times_b must have shape"),
        ({"costs": [-1]}, "costs"),
        ({"move_cost": 0}, "move_cost"),
    ],
)
def test_bad_input(change, message, backend):
    times, types = torch.ones(1, 2), torch.zeros(1, 2, dtype=torch.int64)
    good = {"times_a": times, "types_a": types, "times_b": times, "types_b": types, "costs": [1]}
    with pytest.raises(ValueError, match=message):
        tk.otd(**good | change, backend=backend)
