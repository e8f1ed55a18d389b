"""Decoding on Triton, against one whole pass over each future."""

import pytest

from tests.helpers import GPU
from tests.ops.decoding_cases import CASES, assert_steps_equal_whole_passes

pytest.importorskip("triton")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_step_equals_a_whole_pass(case):
    assert_steps_equal_whole_passes(*case, "triton", GPU)
