"""The kernels that prepare an attention compile for real GPUs, under both versions of Triton."""

import json

import pytest

from tests.ops.gpu.test_triton_compiles import run_module

pytestmark = pytest.mark.not_for_kit

TARGETS = {
    "installed": ["sm_90,1,2,8", "sm_75,3,1,32", "gfx942,3,2,8"],
    "3.6": ["sm_80,3,2,32"],
}


@pytest.mark.parametrize("version", TARGETS)
def test_the_kernels_fit_the_hardware_and_round_no_product(version):
    targets = TARGETS[version]
    lines = run_module(version, "tests.ops.gpu.compile_preparation", *targets, is_interpreted=False)
    kernels = [json.loads(line) for line in lines.splitlines()]
    names = [
        "fit_table",
        "fit_table_backward",
        "lay_out",
        "spectrum_features",
        "spectrum_features_backward",
    ]
    assert [kernel["name"] for kernel in kernels] == names * len(targets)
    for kernel in kernels:
        # The library's sine has an array on the stack, for angles far larger than a phase is.
        assert kernel["n_spills"] <= (32 if "spectrum" in kernel["name"] else 0), kernel
        if kernel["target"].startswith("sm_"):  # AMD's matrix cores multiply float32 exactly
            assert not kernel["has_tensor_cores"], kernel


def test_the_older_triton_gives_the_same_results():
    files = [f"tests/ops/gpu/test_triton_{name}.py" for name in ("table", "layout", "spectrum")]
    chosen = "every_gradient and sizes4 or packed and 30.5 or features and 86"
    output = run_module("3.6", "pytest", "-q", *files, "-k", chosen, is_interpreted=True)
    assert "4 passed" in output
