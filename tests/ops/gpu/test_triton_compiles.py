import json
import os

import pytest

from tests.helpers import run_python

pytest.importorskip("triton")
SHARED_MEMORY = {80: 163 * 1024, 90: 227 * 1024}
POLICIES = ("hawkes", "three", "product", "bias", "softmax", "silu")
# float32 needs the most registers. TPPKERNELS_ALL_VARIANTS=1 compiles every combination.
VARIANTS = [
    (80, "float32", 64, ["hawkes", "product", "silu"]),
    (90, "float32", 64, ["three", "bias", "softmax"]),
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


def test_fits_the_hardware():
    """In one process of its own, since this one interprets Triton."""
    code = f"from tests.ops.gpu.compile_triton import main\nfor a, t, d, p in {VARIANTS}: main(a, t, d, *p)"
    lines = run_python(code, env=os.environ | {"TRITON_INTERPRET": "0"}).stdout.splitlines()
    kernels = [json.loads(line) for line in lines]
    assert len(kernels) == 3 * sum(len(policies) for *_, policies in VARIANTS)
    for kernel in kernels:
        assert kernel["shared"] <= SHARED_MEMORY[kernel["arch"]], kernel
        assert kernel["tensor_cores"], kernel
        assert kernel["dim"] > 64 or kernel["spills"] == 0, kernel
