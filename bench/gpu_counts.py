"""Counts what it can of the GPU code without a GPU. bench/results/gpu_counts.md has the methods.

    python -m bench.gpu_counts            the budgets, and the cases beside them
    python -m bench.gpu_counts --all      compiles every combination instead, in a few hours

It exits with 1 if a case that the tests hold to a budget is past it. Others are marked "over".
The tests' modules are imported late, as the simulated device changes torch for the whole process.
"""

import itertools
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from bench.record import record

MOST_SPILLS = 100  # registers of a thread. Past that, a tile of half the size is cheaper
MAIN_GPUS = ("sm_80", "sm_90")
# For each visible one, as masked tiles alone compute them: of 64 rows, on 1,024 and 101 events.
COMPUTED_PAIRS = {1024: 1.062, 101: 2.187}
DTYPES = ("float32", "float16", "bfloat16")
DIMS = (16, 32, 64, 128)
USES = (
    "hawkes,plain",
    "three,heavy",
    "product,heavy",
    "bias,plain",
    "softmax,deterministic",
    "silu,heavy",
    "hawkes,long",
    "bias,long",
)


class Count(NamedTuple):
    name: str
    value: float
    budget: float | None = None
    is_required: bool = True  # or only shown beside the case that the budget is for

    @property
    def is_over(self) -> bool:
        return self.budget is not None and self.value > self.budget

    @property
    def fails(self) -> bool:
        return self.is_required and self.is_over

    def cells(self) -> list[str]:
        verdict = "-"
        if self.is_over:
            verdict = "FAILED" if self.is_required else "over"
        budget = "-" if self.budget is None else f"{self.budget:g}"
        return [self.name, f"{round(self.value, 3):g}", budget, verdict]


def compiled(*variants: str) -> list[dict]:
    """In a process of its own, since Triton compiles or interprets for a whole process."""
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    command = [sys.executable, "-W", "ignore", "-m", "tests.ops.gpu.compile_triton", *variants]
    lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    return [json.loads(line) for line in lines]


def counts_of_instructions() -> Iterator[Count]:
    from tests.ops.gpu import instructions

    budgets: dict[instructions.Shape, int | None] = {}
    for shape, budget in instructions.BUDGETS:
        budgets[shape] = budget
        budgets[shape._replace(attention="plain")] = None
    short, _ = instructions.BUDGETS[-1]
    for shape, budget in budgets.items():
        found = instructions.per_pair(shape)
        name = f"Instructions a computed pair, both passes: {shape}"
        yield Count(name, round(found.total_in_loops, 1), budget, is_required=shape == short)
        for loop, count in found.in_loops.items():
            yield Count(f"... in {loop}", round(count, 1))
        yield Count("... more outside every loop", round(found.set_up, 1))
        computed = round(found.computed_per_visible, 3)
        yield Count(
            "... computed pairs for each visible one", computed, COMPUTED_PAIRS[shape.length]
        )


def counts_of_layers() -> Iterator[Count]:
    from tests.device import counts
    from tests.layers.cases import LAYERS

    for name in LAYERS:
        found = counts.of_layer(name)
        yield Count(f"Waits in a layer's two passes: {name}", found.waits, counts.LAYER_WAITS)
        label = f"Launches in a layer's two passes: {name}"
        yield Count(label, found.launches, counts.LAYER_LAUNCHES, name in ("hawkes", "silu"))
    launches = counts.of_long_layer(1024).launches
    name = "Launches in a layer's two passes: hawkes, L = 1,024"
    yield Count(name, launches, counts.LAYER_LAUNCHES, is_required=False)
    waits = counts.of_cached_step().waits
    yield Count("Waits in a layer's step with a Cache", waits, 0, is_required=False)


def counts_of_jobs() -> Iterator[Count]:
    from python_models.registry import DEFAULT_MODEL, MODELS
    from tests.device import cases, counts
    from tests.models.cases import WITHOUT_NETWORK

    name = "Kernels compiled for a first fit and forecast"
    yield Count(name, counts.of_first_job().total(), counts.FIRST_JOB_KERNELS)
    by_name = {
        "numeric times": cases.default_sizes(cases.plain()),
        "a dated log with every part": cases.default_sizes(cases.dated()),
    }
    for model in MODELS:
        if model not in (DEFAULT_MODEL, *WITHOUT_NETWORK):
            by_name[model] = cases.default_sizes(cases.plain(model))
    for name, case in by_name.items():
        is_default = case.model == DEFAULT_MODEL
        label = f"in a training step: {name}"
        launches = counts.python_launches_per_training_step(case)
        yield Count(f"Launches from Python {label}", launches, counts.PYTHON_LAUNCHES, is_default)
        waits = counts.of_training_step(case).waits
        yield Count(
            f"Waits, without graphs, {label}", waits, counts.TRAINING_STEP_WAITS, is_default
        )
        if cases.is_series(case.model):
            continue
        label = f"in a roll-out step: {name}"
        per_event = counts.python_launches_per_roll_out_step(case, fewer=20, more=60)
        yield Count(f"Launches from Python {label}", per_event, counts.PYTHON_LAUNCHES, is_default)
        eager = counts.of_roll_out(case, fewer=20, more=60)
        yield Count(f"Launches, without graphs, {label}", eager.launches)
        yield Count(
            f"Waits, without graphs, {label}", eager.waits, counts.ROLL_OUT_WAITS, is_default
        )


def variants_for(gpu: str) -> list[str]:
    """All for the two main GPUs, and the narrowest and widest for others."""
    is_main = gpu in MAIN_GPUS
    dims = DIMS if is_main else (16, 128)
    uses = USES if is_main else ("hawkes,plain", "product,heavy")
    decodings = ("hawkes,decode", "product,decode") if is_main else ("hawkes,decode",)
    combinations = itertools.product(DTYPES, dims, (*uses, *decodings))
    return [f"{gpu},{dtype},{dim},{use}" for dtype, dim, use in combinations]


def counts_of_spills(gpu: str) -> Iterator[Count]:
    kernels = [x for x in compiled(*variants_for(gpu)) if x["tile"] is not None]
    for kernel in kernels:
        if kernel["n_spills"]:
            name = f"Spilled registers: {kernel['variant']}, {kernel['name']}"
            yield Count(name, kernel["n_spills"], MOST_SPILLS, is_required=False)
    yield Count(f"Loops compiled for {gpu}", len(kernels))


def main() -> None:
    warnings.simplefilter("ignore")
    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # only the simulated device counts launches
    if "--all" in sys.argv:
        gpus = (*MAIN_GPUS, "sm_75", "sm_89", "gfx942")
        parts = {f"spills on {gpu}": counts_of_spills(gpu) for gpu in gpus}
    else:
        parts = {
            "instructions": counts_of_instructions(),
            "layers": counts_of_layers(),
            "jobs": counts_of_jobs(),
        }
    has_failed = False
    for name, part in parts.items():
        counts = list(part)
        rows = [["case", "count", "budget", "verdict"], *(count.cells() for count in counts)]
        record("gpu_counts", name, rows, packages=["triton"])
        has_failed |= any(count.fails for count in counts)
    sys.exit(int(has_failed))


if __name__ == "__main__":
    main()
