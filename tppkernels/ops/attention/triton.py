"""Launches the loops of triton_kernels.py with an attention's policy."""

import contextlib
from typing import NamedTuple

import torch
import triton
from torch import Tensor

from tppkernels.ops.attention import triton_kernels as kernels
from tppkernels.ops.attention.inputs import Inputs, Launch, Operands
from tppkernels.ops.attention.triton_tiles import Dropout, Heads, Sizes, TimesAndRanges
from tppkernels.ops.runtime.native import view


class Tile(NamedTuple):
    queries: int
    keys: int
    warps: int


# Sized so that nothing spills from registers. Never timed.
FORWARD_TILE = Tile(32, 32, 8)
KEYS_TILE = Tile(16, 32, 8)
QUERIES_TILE = Tile(16, 16, 4)


class Policy(NamedTuple):
    """See triton_kernels.py."""

    operands: tuple[object, ...]
    mode: bool
    terms: triton.JITFunction
    backward: triton.JITFunction
    finish: triton.JITFunction = kernels.finish_nothing
    sums: int = 1  # how many gradients belong to a position
    softmax: bool = True


def launch(work: Launch[Operands], policy: Policy) -> None:
    if work.grad_out is None:
        _forward(work, policy)
    else:
        _backward(work, work.grad_out, policy)


def run_programs(
    kernel: triton.JITFunction, count: int, device: torch.device, **arguments: object
) -> None:
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[(count,)](**arguments)


def dense(name: str, tensor: Tensor, like: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """Contiguous and checked, for a kernel that works out its own offsets."""
    tensor = tensor.contiguous()
    view(name, tensor, dtype, *shape, device=like.device.type)
    return tensor


def _heads(name: str, tensor: Tensor, like: Tensor, *shape: int) -> Heads:
    _, *strides = view(name, tensor, like.dtype, len(like), *shape, device=like.device.type)
    return Heads(tensor, *strides)


def _sizes(inputs: Inputs) -> Sizes:
    _, heads, queries, dim = inputs.q.shape
    _, key_heads, keys, value_dim = inputs.v.shape
    if heads % key_heads:
        raise ValueError(f"v has {key_heads} heads, which must divide q's {heads} heads")
    return Sizes(heads, heads // key_heads, queries, keys, dim, value_dim)


def _like_out(name: str, tensor: Tensor, inputs: Inputs) -> Heads:
    return _heads(name, tensor, inputs.q, *inputs.q.shape[1:3], inputs.v.shape[3])


def _log_normalizer(work: Launch[Operands]) -> Tensor:
    q = work.inputs.q
    return dense("log_normalizer", work.log_normalizer, q, torch.float32, *q.shape[:3])


def _run(
    kernel: triton.JITFunction,
    tile: Tile,
    blocks: int,
    inputs: Inputs,
    policy: Policy,
    **arguments: object,
) -> None:
    """Runs one program for each block of each head, with the arguments that all loops share."""
    q = inputs.q
    batch = len(q)
    sizes = _sizes(inputs)
    key_heads = inputs.v.shape[1]
    p = inputs.dropout_p
    seed = None if inputs.seed is None else dense("seed", inputs.seed, q, torch.int64)
    run_programs(
        kernel,
        batch * sizes.heads * blocks,
        q.device,
        q=_heads("q", q, q, sizes.heads, sizes.queries, sizes.dim),
        k=_heads("k", inputs.k, q, key_heads, sizes.keys, sizes.dim),
        v=_heads("v", inputs.v, q, key_heads, sizes.keys, sizes.value_dim),
        events=TimesAndRanges(
            dense("query_times", inputs.query_times, q, torch.float64, batch, sizes.queries),
            dense("key_times", inputs.key_times, q, torch.float64, batch, sizes.keys),
            dense("ranges", inputs.ranges, q, torch.int32, batch, sizes.queries, 2),
        ),
        sizes=sizes,
        scale=inputs.scale,
        dropout=Dropout(seed, threshold=int(p * 2**24), gain=1 / (1 - p) if p < 1 else 0.0),
        operands=policy.operands,
        TERMS=policy.terms,
        MODE=policy.mode,
        SOFTMAX=policy.softmax,
        QUERIES=tile.queries,
        KEYS=tile.keys,
        DIM=max(triton.next_power_of_2(sizes.dim), 16),
        VALUE_DIM=max(triton.next_power_of_2(sizes.value_dim), 16),
        num_warps=tile.warps,
        num_stages=1,
        # Left to itself, the assembler spills a little to reach a round number of registers.
        maxnreg=255,
        **arguments,
    )


def _forward(work: Launch[Operands], policy: Policy) -> None:
    inputs = work.inputs
    _run(
        kernels.forward,
        FORWARD_TILE,
        triton.cdiv(inputs.q.shape[2], FORWARD_TILE.queries),
        inputs,
        policy,
        out=_like_out("out", work.out, inputs),
        log_normalizer=_log_normalizer(work),
    )


def _backward(work: Launch[Operands], grad_out: Tensor, policy: Policy) -> None:
    inputs = work.inputs
    q = inputs.q
    sizes = _sizes(inputs)
    grad_q, grad_k, grad_v = work.grads[:3]
    shared = {
        "output": kernels.FromOutput(
            _like_out("grad_out", grad_out, inputs),
            _log_normalizer(work),
            delta=(grad_out.float() * work.out).sum(-1).contiguous(),
        ),
        "BACKWARD": policy.backward,
        "FINISH": policy.finish,
        "SUMS": triton.next_power_of_2(policy.sums),
    }
    _run(
        kernels.backward_for_queries,
        QUERIES_TILE,
        triton.cdiv(sizes.queries, QUERIES_TILE.queries),
        inputs,
        policy,
        grad_q=_heads("grad_q", grad_q, q, sizes.heads, sizes.queries, sizes.dim),
        **shared,
    )

    # Query heads that share a key head write apart, and are summed afterwards.
    k_by_head, v_by_head = (
        x if sizes.group == 1 else x.new_empty(len(q), sizes.heads, *x.shape[2:])
        for x in (grad_k, grad_v)
    )
    _run(
        kernels.backward_for_keys,
        KEYS_TILE,
        triton.cdiv(sizes.keys, KEYS_TILE.keys),
        inputs,
        policy,
        grad_k=_heads("grad_k", k_by_head, q, sizes.heads, sizes.keys, sizes.dim),
        grad_v=_heads("grad_v", v_by_head, q, sizes.heads, sizes.keys, sizes.value_dim),
        viewers=_viewers(inputs.ranges, sizes.keys, KEYS_TILE.keys),
        used_keys=inputs.ranges[..., 1].amax(1).clamp(max=sizes.keys),
        **shared,
    )
    if sizes.group > 1:
        grad_k.copy_(k_by_head.unflatten(1, (-1, sizes.group)).sum(2))
        grad_v.copy_(v_by_head.unflatten(1, (-1, sizes.group)).sum(2))


def _viewers(ranges: Tensor, keys: int, block: int) -> Tensor:
    """[B, blocks, 2] int32: a range that holds every query that sees into a block of keys."""
    first, end = ranges.unbind(-1)
    first = torch.where(first < end, first, keys)
    latest_so_far = end.cummax(1).values.contiguous()
    earliest_to_come = first.flip(1).cummin(1).values.flip(1).contiguous()
    starts = torch.arange(0, keys, block, dtype=torch.int32, device=ranges.device)
    starts = starts.expand(len(ranges), -1).contiguous()
    stops = (starts + block).clamp(max=keys)
    first_viewer = torch.searchsorted(latest_so_far, starts, right=True, out_int32=True)
    end_of_viewers = torch.searchsorted(earliest_to_come, stops, out_int32=True)
    return torch.stack([first_viewer, end_of_viewers], -1)
