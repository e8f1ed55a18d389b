"""Runs PyTorch's small layers on the CPU kernels, where those give the same result sooner.

At the models' widths, most of such a layer's time is overhead and trips to memory.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tppkernels.layers.projections import Projections
from tppkernels.ops.attention import joined
from tppkernels.ops.lstm import cpu as lstm_kernel
from tppkernels.ops.lstm.reference import State, Weights
from tppkernels.ops.rowwise import cpu as rowwise_kernel
from tppkernels.ops.rowwise.cpu import MAX_DIMS, MAX_WIDTH
from tppkernels.ops.rowwise.stages import (
    Add,
    Drop,
    Gelu,
    Layer,
    Linear,
    Lookup,
    Norm,
    Residual,
    Stage,
    reference,
)
from tppkernels.ops.runtime import backends


class Dropout(nn.Dropout):
    """nn.Dropout, with the mask cut from random bytes: on a CPU that takes a fraction of the time.

    The rate is rounded to a multiple of 1/256.
    """

    def draw(self, shape: tuple[int, ...], device: torch.device) -> Drop | None:
        """None if nothing is to be dropped."""
        dropped = min(round(self.p * 256), 255)
        if not self.training or dropped == 0:
            return None
        count = torch.Size(shape).numel()
        words = torch.empty(count // 8 + 1, dtype=torch.int64, device=device)
        random_bytes = words.random_(-(2**63), None).view(torch.uint8)
        return Drop(random_bytes[:count].view(shape), dropped)

    def forward(self, x: Tensor) -> Tensor:
        drop = self.draw(x.shape, x.device)
        return x if drop is None else chain(x, drop)


class LinearBranch(nn.Linear):
    """`residual + linear(x)`, in one pass."""

    def forward(self, x: Tensor, residual: Tensor) -> Tensor:  # type: ignore[override]
        return chain(x, Linear(self.weight, self.bias), Add(residual))


def _has_hooks(module: nn.Module) -> bool:
    """Whether it has a hook, or a `forward` that was set on it. A kernel would skip those."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or "forward" in module.__dict__
        or nn.modules.module._has_any_global_hook()
    )


def _is_plain(module: nn.Module, kind: type[nn.Module]) -> bool:
    return type(module) is kind and not _has_hooks(module)


def _stage_of(layer: Layer) -> Layer | None:
    """A stage, or a `Dropout` that has yet to draw. None if the kernel has no such stage.

    A subclass may compute something else, so it has none.
    """
    if type(layer) is Residual:
        branch = _stages_of(layer.branch)
        return None if branch is None else Residual(branch)
    if not isinstance(layer, nn.Module):
        return layer if isinstance(layer, Stage) else None
    if _has_hooks(layer):
        return None
    if type(layer) is nn.Linear:
        return Linear(layer.weight, layer.bias)
    if type(layer) is nn.LayerNorm and (bias := layer.bias) is not None and bias.dim() == 1:
        return Norm(layer.weight, bias, layer.eps)
    if type(layer) is nn.GELU and layer.approximate == "none":
        return Gelu()
    return layer if type(layer) is Dropout else None


def _stages_of(layers: Sequence[Layer]) -> list[Layer] | None:
    """None if the kernel cannot run them all."""
    stages = []
    for stage in map(_stage_of, layers):
        if stage is None or (type(stage) is Linear and max(stage.weight.shape) > MAX_WIDTH):
            return None
        stages.append(stage)
    return stages


def _with_draws(stages: Sequence[Layer], x: Tensor, width: int) -> Iterator[Layer]:
    """The stages, with a drawn mask in place of each `Dropout`. x's rows are `width` wide here."""
    for stage in stages:
        if type(stage) is Linear:
            width = stage.weight.shape[0]
        if type(stage) is Residual:
            yield Residual(list(_with_draws(stage.branch, x, width)))
        elif type(stage) is not Dropout:
            yield stage
        elif (drop := stage.draw((*x.shape[:-1], width), x.device)) is not None:
            yield drop


def chain(x: Tensor, *layers: Layer) -> Tensor:
    """x through each of the layers in turn. An `Add` or a `Lookup` must not need broadcasting."""
    has_kernel = backends.has_cpu_kernel_for(x) and x.dim() <= MAX_DIMS
    stages = _stages_of(layers) if has_kernel else None
    if stages is None:
        return reference(x, layers)
    drawn = list(_with_draws(stages, x, x.shape[-1]))
    return rowwise_kernel.run(x, drawn) if drawn else x


class Deferred(NamedTuple):
    """A tensor that has yet to go through some layers, so that further ones can share their kernel."""

    source: Tensor
    layers: tuple[Layer, ...] = ()

    def then(self, layer: Layer) -> "Deferred":
        return Deferred(self.source, (*self.layers, layer))

    def compute(self) -> Tensor:
        return chain(self.source, *self.layers)


def layers_of(sequence: nn.Sequential) -> list[Layer]:
    """For `chain`: its modules, or the whole of it if it has a hook or is a subclass."""
    return list(sequence) if _is_plain(sequence, nn.Sequential) else [sequence]


def add_embedding(embedding: nn.Embedding, indices: Tensor) -> Layer:
    """For `chain`: it adds embedding(indices)."""
    has_options = embedding.max_norm is not None or embedding.scale_grad_by_freq or embedding.sparse
    if has_options or not _is_plain(embedding, nn.Embedding):
        return Add(embedding(indices))
    return Lookup(embedding.weight, indices.long(), embedding.padding_idx)


def heads_of(layer: Projections, qkv: Tensor) -> joined.Heads:
    """`layer.heads_of(qkv)`, with a backward pass that copies nothing."""
    if backends.has_cpu_kernel_for(qkv):
        return joined.cut(qkv, layer.heads_of)
    return layer.heads_of(qkv)


def is_simple_lstm(rnn: nn.RNNBase) -> bool:
    """Whether it is one plain layer, which runs forwards."""
    if not _is_plain(rnn, nn.LSTM) or rnn.bidirectional or rnn.proj_size:
        return False
    return rnn.num_layers == 1 and rnn.bias and rnn.batch_first


def can_fuse_lstm(rnn: nn.RNNBase, x: Tensor) -> bool:
    """Whether `lstm` can stand in for rnn(x)."""
    is_narrow = max(rnn.input_size, rnn.hidden_size) <= lstm_kernel.MAX_WIDTH
    return is_narrow and is_simple_lstm(rnn) and backends.has_cpu_kernel_for(x)


def lstm(rnn: nn.RNNBase, x: Tensor, start: State | None = None) -> State:
    """The state after each step of x [B, L, inputs]. Only its hidden part has a gradient."""
    of_inputs, of_hidden, input_bias, hidden_bias = rnn.all_weights[0]
    return lstm_kernel.lstm(x, Weights(of_inputs, of_hidden, input_bias + hidden_bias), start)
