"""Hands times to the Triton loops, each as the sum of two float32s."""

from typing import NamedTuple

import torch
import triton
from torch import Tensor

from tppkernels.ops.attention.inputs import Launch, Operands
from tppkernels.ops.triton_loops import hardware, programs
from tppkernels.ops.triton_loops.programs import dense
from tppkernels.ops.triton_loops.tiles import split_times

TIMES_PER_PROGRAM = 512


class SplitTimes(NamedTuple):
    """[B, L, 2] float32 each."""

    of_queries: Tensor
    of_keys: Tensor


def split_times_of(work: Launch[Operands]) -> SplitTimes:
    inputs = work.inputs
    q = inputs.q
    batch, _, queries, _ = q.shape
    key_times = dense("key_times", inputs.key_times, q, torch.float64, batch, inputs.v.shape[2])
    query_times = dense("query_times", inputs.query_times, q, torch.float64, batch, queries)
    of_keys = in_two_floats(key_times, key_times)
    if query_times is key_times:
        return SplitTimes(of_keys, of_keys)
    return SplitTimes(in_two_floats(query_times, key_times), of_keys)


def in_two_floats(times: Tensor, key_times: Tensor) -> Tensor:
    """[B, L, 2] float32, from dense float64 times [B, L] and [B, Lk], where Lk is not 0."""
    batch, length = times.shape
    out = times.new_empty(batch, length, 2, dtype=torch.float32)
    programs.run(
        split_times,
        batch * triton.cdiv(length, TIMES_PER_PROGRAM),
        times.device,
        times=times,
        length=length,
        key_times=key_times,
        keys=key_times.shape[1],
        out=out,
        BLOCK=TIMES_PER_PROGRAM,
        **hardware.of(times.device).compiler_options(),
    )
    return out
