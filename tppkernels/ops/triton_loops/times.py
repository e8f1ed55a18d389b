"""Hands times to the Triton loops, each as the sum of two float32s."""

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Launch, Operands, SplitTimes
from tppkernels.ops.timeline import layout_triton
from tppkernels.ops.timeline.layout import Events
from tppkernels.ops.triton_loops.programs import dense


def split_times_of(work: Launch[Operands]) -> SplitTimes:
    """An eager call brings them. A registered op has float64 times alone."""
    inputs = work.inputs
    q = inputs.q
    batch, _, queries, _ = q.shape
    split = work.split_times or _split(inputs.query_times, inputs.key_times)
    return SplitTimes(
        dense("query_times", split.of_queries, q, torch.float32, batch, queries, 2),
        dense("key_times", split.of_keys, q, torch.float32, batch, inputs.v.shape[2], 2),
    )


def _split(query_times: Tensor, key_times: Tensor) -> SplitTimes:
    of_keys = in_two_floats(key_times, key_times)
    if query_times is key_times:
        return SplitTimes(of_keys, of_keys)
    return SplitTimes(in_two_floats(query_times, key_times), of_keys)


def in_two_floats(times: Tensor, key_times: Tensor) -> Tensor:
    """[B, L, 2] float32, from float64 times [B, L] and [B, Lk], where Lk is not 0."""
    return layout_triton.split_times(Events(times), key_times)
