import json
import os

import pytest

from tests.helpers import run_python

pytest.importorskip("triton")
SHARED_MEMORY = {80: 163 * 1024, 90: 227 * 1024}
POLICIES = ("hawkes", "three", "product", "bias", "softmax", "silu")
# float32 needs the most registers. TPPKERNELS_ALL_VARIANTS=1 compiles every combination.
VARIANTS = [
    (80, "float32", 64, ["hawkes", "three", "product", "bias", "silu"]),
    (90, "float32", 64, ["hawkes", "three", "product", "bias", "softmax"]),
    (80, "bfloat16", 64, ["hawkes"]),
    (90, "float16", 32, ["product"]),
    (80, "float32", 128, ["bias"]),
]
if os.environ.get("TPPKERNELS_ALL_VARIANTS") == "1":
    VARIANTS = [
        (a, t, d, POLICIES)
        for a in SHARED_MEMORY
        for t in ("float32", "float16", "bfloat16")
        for d in (16, 32, 64, 128)
    ]


@pytest.mark.parametrize(("arch", "dtype", "dim", "policies"), VARIANTS)
def test_fits_the_hardware(arch, dtype, dim, policies):
    code = f"from tests.ops.gpu.compile_triton import main; main({arch}, {dtype!r}, {dim}, *{policies})"
    kernels = list(
        map(
            json.loads,
            run_python(code, env=os.environ | {"TRITON_INTERPRET": "0"}).stdout.splitlines(),
        )
    )
    assert len(kernels) == 3 * len(policies)
    for kernel in kernels:
        assert kernel["shared"] <= SHARED_MEMORY[arch] and kernel["tensor_cores"], kernel
        assert dim > 64 or kernel["spills"] == 0, kernel
