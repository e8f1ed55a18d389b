"""Plain attention as a policy of the Triton loops: the floor under the others' counts."""

import triton
import triton.language as tl

from tppkernels.ops.triton_loops.tiles import Terms


@triton.jit
def terms(operands, MODE: tl.constexpr, pairs):
    ones = tl.full(pairs.x.shape, 1.0, tl.float32)
    return Terms(pairs.x, ones, ones)


@triton.jit
def begin(operands, ROWS: tl.constexpr):
    return tl.zeros((ROWS, 1), tl.float32)


@triton.jit
def backward(operands, MODE: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr):
    return d_score, sums


@triton.jit
def finish(operands, MODE: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    pass
