"""The parity tests of the CPU back end: on a GPU if there is one, and else interpreted."""

import itertools

import pytest

from tests.helpers import GPU
from tests.ops.attention_cases import CASES, Case, check_gsm

pytest.importorskip("triton")


# Interpreted, the loops meet every case in the tests of Hawkes attention, and the modes take turns.
NAMES = [
    "L1",
    "L17",
    "L65",
    "D20",
    "no-keys",
    "ragged",
    "strided",
    "dropout",
    "full",
    "cross",
    "decode",
    "visible",
    "window-of-queries",
    "max-lag",
    "packed-both-ways",
    "grouped",
]
MODES = ("product", "bias")
PAIRS = zip(NAMES, itertools.cycle(MODES)) if GPU == "cpu" else itertools.product(CASES, MODES)


@pytest.mark.parametrize(("name", "mode"), list(PAIRS))
def test_matches_the_reference(name, mode, quickened):
    check_gsm(quickened(CASES[name]), "triton", mode, components=2, device=GPU)


@pytest.mark.parametrize("components", [1, 16])
def test_components(components):
    check_gsm(Case(20, batch=1, causal=False), "triton", "product", components, device=GPU)
