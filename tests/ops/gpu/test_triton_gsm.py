"""The parity tests of the CPU back end: on a GPU if there is one, and else interpreted."""

import itertools

import pytest

from tests.helpers import GPU
from tests.ops.attention_cases import CASES, Case, check_gsm

pytest.importorskip("triton")


# The modes differ in a pair's terms alone, so interpreted they take turns over the cases.
MODES = ("product", "bias")
PAIRS = zip(CASES, itertools.cycle(MODES)) if GPU == "cpu" else itertools.product(CASES, MODES)


@pytest.mark.parametrize(("name", "mode"), list(PAIRS))
def test_matches_the_reference(name, mode, tiles_for):
    check_gsm(tiles_for(CASES[name]), "triton", mode, components=2, device=GPU)


@pytest.mark.parametrize("components", [1, 16])
def test_components(components):
    check_gsm(Case(20, causal=False), "triton", "product", components, device=GPU)
