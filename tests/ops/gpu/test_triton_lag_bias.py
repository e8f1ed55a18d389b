"""The parity tests of the CPU back end: on a GPU if there is one, and else interpreted."""

import pytest

from tests.helpers import GPU
from tests.ops.attention_cases import BIAS_CASES, CASES, check_lag_bias

pytest.importorskip("triton")

# The loops meet every case in the tests of the other policies.
NAMES = ["L17", "drop-all", "cross", "decode-in-window", "packed-both-ways", "grouped"]


@pytest.mark.parametrize("activation", ["softmax", "silu"])
@pytest.mark.parametrize("name", NAMES)
def test_matches_the_reference(name, activation, quickened):
    check_lag_bias(quickened(CASES[name], rows=128), "triton", activation, device=GPU)


@pytest.mark.parametrize("name", BIAS_CASES)
def test_periods_and_positions_match_the_reference(name, quickened):
    activation = "silu" if name == "positions" else "softmax"
    check_lag_bias(quickened(BIAS_CASES[name], rows=128), "triton", activation, device=GPU)


def test_positions_in_deterministic_mode(quickened, deterministic):
    check_lag_bias(quickened(BIAS_CASES["positions-both-ways"]), "triton", "softmax", device=GPU)
