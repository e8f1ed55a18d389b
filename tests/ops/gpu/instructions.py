"""Counts the machine instructions of an attention's two passes on sm_90, for each computed pair.

The compiler gives the instructions in each loop, and Triton's interpreter gives the rounds of each on
Poisson times. Every branch counts as taken. Triton compiles or interprets for a whole process, so each
of the two runs in its own.
"""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch

import tppkernels as tk

GPU = "sm_90"
LOOPS = ("forward", "backward_for_queries", "backward_for_keys")
TYPES = 10
WARP = 32


class Shape(NamedTuple):
    """Of causal self-attention on one sequence, with a new LagKernel."""

    attention: str  # "hawkes", "bias" or "plain"
    dtype: str
    dim: int
    length: int

    def __str__(self):
        return f"{self.attention}, {self.dtype}, D = {self.dim}, L = {self.length}"


# Instructions for each computed pair, in the loops of both passes.
BUDGETS = (
    (Shape("hawkes", "bfloat16", 64, 1024), 120),
    (Shape("bias", "bfloat16", 64, 1024), 80),
    (Shape("hawkes", "float32", 16, 101), 260),
)


class PerPair(NamedTuple):
    """Instructions for each computed pair."""

    in_loops: dict[str, float]  # by kernel
    set_up: float  # of the programs of all three, outside every loop
    computed_per_visible: float  # pairs, in the mean of the three

    @property
    def total_in_loops(self):
        return sum(self.in_loops.values())


def _both_passes(shape):
    from tests.ops.gpu import plain_policy
    from tppkernels.ops.table_attention import triton_table
    from tppkernels.ops.triton_loops import launch

    torch.manual_seed(0)
    times = torch.empty(1, shape.length, dtype=torch.float64).exponential_().cumsum(1)
    types = torch.randint(TYPES, (1, shape.length))
    phi = tk.LagKernel(TYPES, 1)
    q = torch.randn(1, 1, shape.length, shape.dim).to(getattr(torch, shape.dtype)).requires_grad_()
    attend = tk.hawkes_attention if shape.attention == "hawkes" else tk.lag_bias_attention
    plain = launch.Policy("lag_bias_attention", plain_policy, None, mode=False)
    with contextlib.ExitStack() as patches:
        if shape.attention == "plain":
            without_table = mock.patch.object(
                triton_table, "launch", lambda work, *_, **__: launch.launch(work, plain)
            )
            patches.enter_context(without_table)
        out = attend(q, q, q, times, types, phi, backend="triton")
        torch.autograd.grad(out, q, torch.ones_like(out))


def _compile(shape):
    from tests.ops.gpu import compile_triton

    kernels = compile_triton.kernels_run_by(lambda: _both_passes(shape), GPU)
    return {x.name: {"tile": x.tile, "code": x.instructions} for x in kernels if x.name in LOOPS}


def _interpret(shape, tiles):
    from tests.ops.gpu import interpreter, loop_rounds
    from tppkernels.ops.triton_loops import tuning

    def choose(ladder, loop, *_):
        return tuning.Tile(*tiles[loop.name])

    with (
        interpreter.mended(),
        loop_rounds.counting() as kernels,
        mock.patch.object(tuning, "choose", choose),
    ):
        _both_passes(shape._replace(dim=16))  # the head size changes no round
    return {x: {"rounds": kernels[x].in_order(), "columns": kernels[x].columns} for x in LOOPS}


def _in_own_process(shape, tiles=None):
    environment = os.environ | {"TRITON_INTERPRET": "0" if tiles is None else "1"}
    command = [sys.executable, "-W", "ignore", "-m", __spec__.name, json.dumps([shape, tiles])]
    root = Path(__file__).parents[3]
    return json.loads(subprocess.check_output(command, env=environment, cwd=root, text=True))


def per_pair(shape):
    compiled = _in_own_process(shape)
    interpreted = _in_own_process(shape, {name: compiled[name]["tile"] for name in LOOPS})
    in_loops = {}
    set_up = 0
    computed = 0
    for name in LOOPS:
        rows, _, warps, *_ = compiled[name]["tile"]
        outside, *in_each_loop = compiled[name]["code"]
        pairs = rows * interpreted[name]["columns"]
        threads_per_pair = warps * WARP / pairs
        # A loop that the compiler had unrolled or removed would fail here.
        loops = zip(in_each_loop, interpreted[name]["rounds"], strict=True)
        in_loops[name] = sum(size * rounds for size, rounds in loops) * threads_per_pair
        set_up += outside * -(-shape.length // rows) * threads_per_pair
        computed += pairs / len(LOOPS)
    visible = shape.length * (shape.length + 1) / 2
    return PerPair(in_loops, set_up, computed / visible)


if __name__ == "__main__":
    fields, chosen_tiles = json.loads(sys.argv[1])
    if chosen_tiles is None:
        print(json.dumps(_compile(Shape(*fields))))
    else:
        print(json.dumps(_interpret(Shape(*fields), chosen_tiles)))
