"""The fields of csrc/attention/args.h."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.native import view


def arguments(
    inputs: Inputs,
    out: Tensor,
    log_normalizer: Tensor,
    grad_out: Tensor | None = None,
    grads: list[Tensor] | None = None,
) -> dict[str, Any]:
    batch, heads, queries, dim = inputs.q.shape
    keys, value_dim = inputs.v.shape[2:]
    if min(heads, dim, value_dim) < 1 or not 0 <= inputs.dropout_p <= 1:
        raise ValueError(f"no attention for q {list(inputs.q.shape)}, p={inputs.dropout_p}")
    shapes = {
        "q": (queries, dim),
        "k": (keys, dim),
        "v": (keys, value_dim),
        "out": (queries, value_dim),
        "log_normalizer": (queries,),
    }
    tensors = dict(zip(shapes, (*inputs[:3], out, log_normalizer), strict=True))
    if grad_out is not None and grads is not None:
        tensors.update(grad_q=grads[0], grad_k=grads[1], grad_v=grads[2], grad_out=grad_out)
    return {
        "batch": batch,
        "heads": heads,
        "queries": queries,
        "keys": keys,
        "dim": dim,
        "value_dim": value_dim,
        "scale": inputs.scale,
        "dropout": inputs.dropout_p,
        "seed": int(inputs.seed) % 2**32,
        "query_times": view("query_times", inputs.query_times, torch.float64, batch, queries),
        "key_times": view("key_times", inputs.key_times, torch.float64, batch, keys),
        "visible": view("visible", inputs.visible, torch.int32, batch, queries),
        **{
            name: view(name, x, torch.float32, batch, heads, *shapes[name.removeprefix("grad_")])
            for name, x in tensors.items()
        },
    }
