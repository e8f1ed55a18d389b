"""Launches the loops of triton_kernels.py with an op's policy."""

import contextlib
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from tppkernels.ops.attention import triton_kernels as kernels
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.native import view

# Queries, keys and warps of each pass, sized so that nothing spills from registers. Never timed.
TILES = {"forward": (32, 32, 8), "keys": (16, 32, 8), "queries": (16, 16, 4)}


class Policy(NamedTuple):
    terms: Any
    backward: Any
    finish: Any
    flag: bool


def launch(kernel: Any, programs: int, device: torch.device, **arguments: Any) -> None:
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            kernel[(programs,)](**arguments)


def dense(name: str, tensor: Tensor, like: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """Contiguous and checked, for a kernel that works out its own offsets."""
    tensor = tensor.contiguous()
    view(name, tensor, dtype, *shape, device=like.device.type)
    return tensor


def _strided(name: str, tensor: Tensor, q: Tensor, length: int, dim: int) -> tuple[Any, ...]:
    return tensor, *view(name, tensor, q.dtype, *q.shape[:2], length, dim, device=q.device.type)[1:]


def _common(inputs: Inputs, log_normalizer: Tensor, policy: Policy) -> dict[str, Any]:
    q, p = inputs.q, inputs.dropout_p
    (batch, heads, queries, dim), (keys, value_dim) = q.shape, inputs.v.shape[2:]
    return {
        "q": _strided("q", q, q, queries, dim),
        "k": _strided("k", inputs.k, q, keys, dim),
        "v": _strided("v", inputs.v, q, keys, value_dim),
        "log_normalizer": dense(
            "log_normalizer", log_normalizer, q, torch.float32, batch, heads, queries
        ),
        "times": (
            dense("query_times", inputs.query_times, q, torch.float64, batch, queries),
            dense("key_times", inputs.key_times, q, torch.float64, batch, keys),
        ),
        "visible": dense("visible", inputs.visible, q, torch.int32, batch, queries),
        "dropout": (inputs.seed, int(p * 2**24), 1 / (1 - p) if p < 1 else 0.0),
        "scale": inputs.scale,
        **{"heads": heads, "queries": queries, "keys": keys, "dim": dim, "value_dim": value_dim},
        **{"TERMS": policy.terms, "FLAG": policy.flag, "DROPOUT": p > 0, "num_stages": 1},
        "DIM": max(triton.next_power_of_2(dim), 16),
        "VALUE_DIM": max(triton.next_power_of_2(value_dim), 16),
    }


def _run(kernel: Any, name: str, q: Tensor, arguments: dict[str, Any]) -> None:
    queries, keys, warps = TILES[name]
    blocks = (
        triton.cdiv(arguments["keys"], keys) if name == "keys" else triton.cdiv(q.shape[2], queries)
    )
    # Left to itself, the assembler spills a little to reach a round number of registers.
    tiles = {"QUERIES": queries, "KEYS": keys, "num_warps": warps, "maxnreg": 255}
    launch(kernel, q.shape[0] * q.shape[1] * blocks, q.device, **arguments, **tiles)


def forward(
    inputs: Inputs, out: Tensor, log_normalizer: Tensor, policy: Policy, own: tuple[Any, ...]
) -> None:
    common, q = _common(inputs, log_normalizer, policy), inputs.q
    common |= {"out": _strided("out", out, q, q.shape[2], common["value_dim"]), "own": own}
    _run(kernels.forward, "forward", q, common)


def backward(
    inputs: Inputs,
    out: Tensor,
    log_normalizer: Tensor,
    grad_out: Tensor,
    grads: list[Tensor],
    policy: Policy,
    own: tuple[Any, ...],
    sums: int,
) -> None:
    common, q = _common(inputs, log_normalizer, policy), inputs.q
    queries, keys, dim, value_dim = (
        common[name] for name in ("queries", "keys", "dim", "value_dim")
    )
    common |= {
        "grad_out": _strided("grad_out", grad_out, q, queries, value_dim),
        "delta": (grad_out.float() * out).sum(-1).contiguous(),
        "used_keys": inputs.visible.amax(1).clamp(max=keys),
        **{"own": own, "BACKWARD": policy.backward, "FINISH": policy.finish, "SUMS": sums},
    }
    of_keys = (
        _strided("grad_k", grads[1], q, keys, dim),
        _strided("grad_v", grads[2], q, keys, value_dim),
    )
    _run(kernels.backward, "keys", q, common | {"grads": of_keys, "FOR_KEYS": True})
    of_queries = (_strided("grad_q", grads[0], q, queries, dim),)
    _run(kernels.backward, "queries", q, common | {"grads": of_queries, "FOR_KEYS": False})
