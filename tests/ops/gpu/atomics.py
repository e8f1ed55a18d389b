"""Counts the atomic additions of a backward pass, in Triton's interpreter.

TRITON_INTERPRET=1 python -m tests.ops.gpu.atomics LENGTH KERNELS
"""

import sys
from unittest import mock

import torch
from triton.runtime.interpreter import interpreter_builder

import tppkernels as tk
from tests.helpers import event_times
from tppkernels.ops.triton_loops import tuning
from tppkernels.ops.triton_loops.tuning import Tile

BUDGET = 1.5
LENGTH = 1024  # of the budget
TYPES = 10
QUICK_TILE = Tile(512, 64, 4)  # the count is the same for any tile


def per_pair(length, kernels=1, tile=QUICK_TILE):
    """Of causal Hawkes attention with a new LagKernel, on one sequence whose mean gap is about 1.

    Each number that is added counts as one, and so does each atomic maximum.
    """
    torch.manual_seed(0)
    q = torch.randn(1, 1, length, 16, requires_grad=True)
    times = event_times(1, length)
    types = torch.randint(TYPES, (1, length))
    phis = {name: tk.LagKernel(TYPES, 1) for name in ("phi", "key_phi", "value_phi")[:kernels]}
    count = 0
    atomic = interpreter_builder.create_atomic_rmw

    def counted(operation, pointers, values, mask, *rest):
        nonlocal count
        count += int(mask.data.sum())
        return atomic(operation, pointers, values, mask, *rest)

    with (
        mock.patch.object(tuning, "choose", lambda *_: tile),
        mock.patch.object(interpreter_builder, "create_atomic_rmw", counted),
    ):
        tk.hawkes_attention(q, q, q, times, types, **phis, backend="triton").sum().backward()
    return count / (length * (length + 1) / 2)


if __name__ == "__main__":
    print(per_pair(*map(int, sys.argv[1:])))
