"""Prints what can be counted of the GPU code without a GPU. docs/gpu.md has the methods.

    python -m bench.gpu_counts            the budgets, and the cases beside them
    python -m bench.gpu_counts --all      compiles every combination instead, in about an hour

It exits with 1 if a case that the tests hold to a budget is past it. Others are marked "over".
"""

import importlib.metadata
import itertools
import json
import os
import subprocess
import sys
import warnings
from typing import NamedTuple

INSTRUCTION_BUDGET = 50
ATOMIC_BUDGET = 1.5
WITHOUT_SPILLS = ("sm_80", "sm_90")
DTYPES = ("float32", "float16", "bfloat16")
DIMS = (16, 32, 64, 128)
USES = (
    "hawkes,plain",
    "three,heavy",
    "product,heavy",
    "bias,plain",
    "softmax,deterministic",
    "silu,heavy",
)


class Count(NamedTuple):
    name: str
    value: float
    budget: float
    is_required: bool = True  # or only shown beside the case that the budget is for

    @property
    def fails(self) -> bool:
        return self.is_required and self.value > self.budget

    def __str__(self) -> str:
        verdict = ""
        if self.value > self.budget:
            verdict = "  FAILED" if self.is_required else "  over"
        return f"{self.name:76}{round(self.value, 3):9g}{self.budget:7g}{verdict}"


def output_of(module: str, *arguments: object, is_interpreted: bool) -> list[str]:
    """Triton compiles or interprets for a whole process."""
    environment = os.environ | {"TRITON_INTERPRET": str(int(is_interpreted))}
    command = [sys.executable, "-W", "ignore", "-m", module, *map(str, arguments)]
    return subprocess.check_output(command, env=environment, text=True).splitlines()


def compiled(*variants: str) -> list[dict]:
    lines = output_of("tests.ops.gpu.compile_triton", *variants, is_interpreted=False)
    return [json.loads(line) for line in lines]


def counts_of_waits_and_launches() -> list[Count]:
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # only the simulated device counts launches
    # Importing these changes torch for the whole process.
    from python_models.registry import DEFAULT_MODEL, MODELS
    from tests.device import cases, counts
    from tests.layers.cases import LAYERS

    found = [
        Count(f"Waits in a layer's two passes: {name}", counts.of_layer(name).waits, 0)
        for name in LAYERS
    ]
    waits = counts.of_cached_step().waits
    found.append(Count("Waits in a layer's step with a Cache", waits, 0, is_required=False))
    plain = cases.default_sizes(cases.plain())
    dated = cases.default_sizes(cases.dated())
    for name, case in (("numeric times", plain), ("a dated log with every part", dated)):
        waits = counts.of_training_step(case).waits
        found.append(Count(f"Waits in a training step: {name}", waits, counts.TRAINING_STEP_WAITS))

    waits = counts.of_training_step(cases.default_sizes(cases.plain("gsm-transformer"))).waits
    name = "Waits in a training step: gsm-transformer"
    found.append(Count(name, waits, counts.TRAINING_STEP_WAITS, is_required=False))

    simply_dated = dated._replace(
        settings=dated.settings | {"cycles": 0},
        read={"calendar": "off", "id_column": "id", "type_column": "type", "features": []},
    )
    rolled_out = {
        "numeric times": plain,
        "a dated log": simply_dated,
        "a dated log with every part": dated,
    }
    for model in MODELS:
        if model != DEFAULT_MODEL and not cases.is_series(model):
            rolled_out[model] = cases.default_sizes(cases.plain(model))
    for name, case in rolled_out.items():
        waits, launches = counts.of_roll_out(case, fewer=20, more=60)
        label = f"per event of a roll-out: {name}"
        is_default = case.model == DEFAULT_MODEL
        found.append(Count(f"Waits {label}", waits, counts.ROLL_OUT_WAITS, is_default))
        found.append(Count(f"Launches {label}", launches, counts.ROLL_OUT_LAUNCHES, case is plain))
    return found


def counts_of_instructions() -> list[Count]:
    required = ("float16,64,hawkes", "bfloat16,64,hawkes", "float16,64,softmax")
    found = []
    for variant in (*required, "float32,64,hawkes", "float16,64,three"):
        *_, forward = compiled(f"sm_80,{variant},forward")
        name = f"Instructions per pair in the forward loop: sm_80,{variant}"
        value = forward["instructions_per_pair"]
        found.append(Count(name, value, INSTRUCTION_BUDGET, variant in required))
    return found


def counts_of_atomics() -> list[Count]:
    found = []
    for length, kernels in ((1024, 1), (1024, 3), (4096, 1), (256, 1)):
        [line] = output_of("tests.ops.gpu.atomics", length, kernels, is_interpreted=True)
        name = f"Atomic additions per pair in the backward pass: L = {length}, kernels = {kernels}"
        found.append(Count(name, float(line), ATOMIC_BUDGET, length >= 1024))
    return found


def variants_for(gpu: str) -> list[str]:
    """All for the two GPUs on which nothing may spill, and the narrowest and widest for others."""
    is_budgeted = gpu in WITHOUT_SPILLS
    dims = DIMS if is_budgeted else (16, 128)
    uses = USES if is_budgeted else ("hawkes,plain", "product,heavy")
    decodings = ("hawkes,decode", "product,decode") if is_budgeted else ("hawkes,decode",)
    combinations = itertools.product(DTYPES, dims, (*uses, *decodings))
    return [f"{gpu},{dtype},{dim},{use}" for dtype, dim, use in combinations]


def counts_of_spills(gpu: str) -> list[Count]:
    kernels = [x for x in compiled(*variants_for(gpu)) if x["tile"] is not None]
    spilling = [x for x in kernels if x["n_spills"]]
    for kernel in spilling:
        print(f"{kernel['variant']}: {kernel['name']} spills {kernel['n_spills']} bytes")
    return [
        Count(
            f"Loops that spill, of {len(kernels)}: {gpu}", len(spilling), 0, gpu in WITHOUT_SPILLS
        )
    ]


def main() -> None:
    warnings.simplefilter("ignore")
    print(*(f"{name} {importlib.metadata.version(name)}" for name in ("torch", "triton")), sep=", ")
    print(f"{'':76}{'count':>9}{'budget':>7}")
    if "--all" in sys.argv:
        parts = map(counts_of_spills, (*WITHOUT_SPILLS, "sm_75", "sm_89", "gfx942"))
    else:
        counters = (counts_of_waits_and_launches, counts_of_instructions, counts_of_atomics)
        parts = (count() for count in counters)
    has_failed = False
    for count in itertools.chain.from_iterable(parts):
        print(count, flush=True)
        has_failed |= count.fails
    sys.exit(int(has_failed))


if __name__ == "__main__":
    main()
