"""The kernels compile for real GPUs, under both versions of Triton that torch brings.

`python -m bench.gpu_counts --all` compiles every combination.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import skip_unless_required
from tests.ops.gpu import instructions
from tppkernels.ops.lag_table.smoothness import NODE_COUNT

pytest.importorskip("triton")
ROOT = Path(__file__).parents[3]
OLDER_TRITON = Path(sys.prefix) / "triton-3.6"  # where the Makefile puts it
MOST_SPILLS = 100  # registers. Past that, a tile of half the size is cheaper
VARIANTS = {
    "installed": [
        "sm_80,float16,64,hawkes,forward",
        "sm_80,float32,128,product,plain",
        "sm_90,bfloat16,32,softmax,heavy",
        "sm_90,float32,16,hawkes,decode",
        "sm_89,float32,32,three,forward",
        "gfx942,float32,16,silu,long",
    ],
    "3.6": [
        "sm_90,bfloat16,64,hawkes,long",
        "sm_80,float32,16,hawkes,deterministic",
        "sm_90,float16,64,bias,decode",
        "sm_75,float16,16,softmax,forward",
        "sm_90,bfloat16,16,positions,plain",
        "sm_90,bfloat16,16,positions,ones",
    ],
}


def run_module(version, module, *arguments, is_interpreted):
    """In a process of its own, since this one has imported Triton already."""
    environment = os.environ | {"TRITON_INTERPRET": str(int(is_interpreted))}
    if version == "3.6":
        if not OLDER_TRITON.is_dir():
            skip_unless_required(f"no {OLDER_TRITON}")
        environment["PYTHONPATH"] = str(OLDER_TRITON)
    command = [sys.executable, "-m", module, *arguments]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("version", VARIANTS)
def test_the_kernels_fit_the_hardware(version):
    variants = VARIANTS[version]
    lines = run_module(version, "tests.ops.gpu.compile_triton", *variants, is_interpreted=False)
    kernels = [json.loads(line) for line in lines.splitlines()]
    assert {kernel["variant"] for kernel in kernels} == set(variants)
    for kernel in kernels:
        assert kernel["n_spills"] <= MOST_SPILLS, kernel
        is_tiled = kernel["tile"] is not None and kernel["tile"][0] > 1
        assert kernel["has_tensor_cores"] == (is_tiled and "sm_75" not in kernel["variant"]), kernel
        if kernel["vector_atomics"]:
            assert kernel["vector_atomics"] == additions_per_thread(kernel), kernel


def additions_per_thread(kernel):
    """If no two threads hold the same pair, or the same node of a far tile."""
    rows, columns, warps, _, _, inner_columns, _ = kernel["tile"]
    nodes = NODE_COUNT if inner_columns else 0
    return rows * (columns + nodes) / (32 * warps)


@pytest.mark.not_for_kit
def test_a_short_calls_instructions_are_within_their_budget():
    shape, budget = instructions.BUDGETS[-1]
    found = instructions.per_pair(shape)
    assert 150 < found.total_in_loops <= budget
    # Two blocks of 64 queries go over 64 and 101 keys, and those of keys over 101 and 37 queries.
    computed = 64 * ((64 + 128) + (64 + 112) + (112 + 48)) / 3
    assert found.computed_per_visible == pytest.approx(computed / (101 * 102 / 2))


def test_the_older_triton_gives_the_same_results():
    chosen = "(cross and not three) or (decod and gsm and 17) or far_tiles_in_deterministic"
    files = [f"tests/ops/gpu/test_triton_{name}.py" for name in ("hawkes", "decoding", "far")]
    assert " passed" in run_module("3.6", "pytest", "-q", *files, "-k", chosen, is_interpreted=True)


def test_a_new_length_or_step_compiles_nothing():
    lines = run_module(
        "installed", "tests.ops.gpu.compile_triton", "--lengths", is_interpreted=False
    )
    variants = json.loads(lines)
    assert {"forward", "decode"} < set(variants)
    assert set(variants.values()) == {1}


def test_kernels_that_were_compiled_ahead_are_found_on_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    lines = run_module("installed", "tests.ops.gpu.compile_ahead", is_interpreted=False)
    *progress, compiled_afterwards = map(json.loads, lines.splitlines())
    assert progress[0] == {"kernels": 0, "done": 0, "total": 3, "failed": 0}
    assert progress[-1]["done"] == 3
    assert progress[-1]["failed"] == 1
    assert progress[-1]["kernels"] in (3, 4)  # both may compile the kernel that splits times
    assert compiled_afterwards == ["forward"]
