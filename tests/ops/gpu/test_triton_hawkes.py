"""The parity tests of the CPU back end: on a GPU if there is one, and else interpreted."""

import pytest

from tests.helpers import GPU
from tests.ops.attention_cases import CASES, check_hawkes

pytest.importorskip("triton")

EDGES_OF_CPU_TILES = ("L47", "L48", "L49", "D3", "D8")
NAMES = [name for name in CASES if GPU != "cpu" or name not in EDGES_OF_CPU_TILES]


@pytest.mark.parametrize("name", NAMES)
def test_matches_the_reference(name, quickened):
    check_hawkes(quickened(CASES[name], rows=128), "triton", device=GPU)


@pytest.mark.parametrize("name", ["full", "cross", "dropout"])
def test_three_kernels(name, quickened):
    check_hawkes(quickened(CASES[name], rows=128), "triton", kernels=3, device=GPU)
