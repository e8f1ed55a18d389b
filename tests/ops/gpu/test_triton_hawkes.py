"""The parity tests of the CPU back end: on a GPU if there is one, and else interpreted."""

import pytest

from tests.helpers import GPU
from tests.ops.attention_cases import CASES, check_hawkes

pytest.importorskip("triton")


@pytest.mark.parametrize("name", CASES)
def test_matches_the_reference(name, tiles_for):
    check_hawkes(tiles_for(CASES[name], rows=128), "triton", device=GPU)


@pytest.mark.parametrize("name", ["full", "cross", "dropout"])
def test_three_kernels(name, tiles_for):
    check_hawkes(tiles_for(CASES[name], rows=128), "triton", kernels=3, device=GPU)
