"""The parity tests of the CPU back end: on a GPU if there is one, and else interpreted."""

import pytest

from tests.helpers import GPU
from tests.ops.attention_cases import CASES, Case, check_gsm

pytest.importorskip("triton")


@pytest.mark.parametrize("mode", ["product", "bias"])
@pytest.mark.parametrize("name", CASES)
def test_matches_the_reference(name, mode, tiles_for):
    check_gsm(tiles_for(CASES[name]), "triton", mode, components=2, device=GPU)


@pytest.mark.parametrize("components", [1, 16])
def test_components(components):
    check_gsm(Case(20, causal=False), "triton", "product", components, device=GPU)
