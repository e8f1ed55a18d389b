"""`patch` and `set_times`: two lines that make a PyTorch transformer time-aware."""

from collections.abc import Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from tppkernels.layers.multihead import layouts
from tppkernels.layers.multihead.attention import MultiheadAttention, TimeOptions
from tppkernels.layers.multihead.batch import Batch, Given, Role
from tppkernels.layers.multihead.held_times import hold
from tppkernels.layers.multihead.memo import Memo
from tppkernels.ops.lag_bias_attention.cycles import checked_periods
from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.runtime.warn import warn_once

Model = TypeVar("Model", bound=nn.Module)


def patch(model: Model, kind: str = "lag_bias", **options: Any) -> Model:
    """Turns each `nn.MultiheadAttention` of a model into a `tk.MultiheadAttention`, in place.

    The model keeps its weights, its call and, until it is trained, its output at real events. It
    gains parameters, so patch it before you build its optimizer, wrap it in DDP or compile it.

    Args:
        model: any module, or an `nn.MultiheadAttention` itself.
        kind: "lag_bias" or "hawkes".
        **options: further keywords of `MultiheadAttention`, such as `num_types` or `periods`. A
            decoder layer's cross-attention gets no `position_bias`.

    Returns:
        The same model. Give it times with `set_times` before each batch.

    Raises:
        ValueError: if the model has no attention to patch, or an option is out of range.
        TypeError: for an unknown option, or a subclass of `nn.MultiheadAttention`. After either
            error, the model is as it was.

    Examples:
        >>> block = torch.nn.TransformerEncoderLayer(8, 2, dropout=0, batch_first=True)
        >>> x = torch.randn(1, 3, 8)
        >>> before = block(x)
        >>> block = tk.patch(block, "lag_bias", periods=(1, 7))
        >>> tk.set_times(block, torch.tensor([[0.0, 1.0, 2.5]]))
        >>> torch.allclose(block(x), before, atol=1e-5)
        True
    """
    _check_model(model)
    if unknown := options.keys() - TimeOptions._fields:
        raise TypeError(
            f"patch has no option {min(unknown)}; it takes {', '.join(TimeOptions._fields)}"
        )
    common = TimeOptions(kind, **options)
    common = common._replace(periods=checked_periods(common.periods))  # it may be an iterator
    parents = _parents(model)
    changes = []
    for attention in _unpatched(model):
        is_cross = _role(attention, parents.get(attention)) is Role.CROSS
        own = common._replace(position_bias=False) if is_cross else common
        changes.append(
            (attention, own, own.new_parts(attention.num_heads, attention.out_proj.weight))
        )

    for attention, own, parts in changes:
        # The same object, so that its hooks, its parameters and all references to it stay.
        attention.__class__ = MultiheadAttention
        cast(MultiheadAttention, attention)._add_time_parts(own, *parts)
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoder):
            module.use_nested_tensor = False  # it would only be padded again
    return model


def set_times(
    model: nn.Module,
    times: Tensor,
    types: Tensor | None = None,
    next_times: Tensor | None = None,
    memory_times: Tensor | None = None,
    memory_types: Tensor | None = None,
) -> None:
    """Gives a batch's times to each `tk.MultiheadAttention` of a model, until it is called again.

    Their values are checked when the model is called, since its padding mask says which count.

    Args:
        model: a patched model, or any part of one.
        times: `[B, L]`, whatever `batch_first` is, and not decreasing. Or `[L]`, or jagged. Use
            float64, in units of about one gap.
        types: like `times`, integers from 0, if the attentions have several types.
        next_times: like `times`, for a causal model. Query `i` is asked at `next_times[i]`. Never
            feed the result to a head that predicts that time.
        memory_times: `[B, Lk]`, of the keys in cross-attention. If the model has both PyTorch's
            encoder and decoder layers, they are also the times of the encoder.
        memory_types: `[B, Lk]`. By default, all are 0.

    Raises:
        ValueError: if the model was not patched, or a shape is wrong.
        TypeError: if an argument has the wrong type or dtype.

    Examples:
        >>> model = tk.patch(torch.nn.Transformer(8, 2, 1, 1, 16, batch_first=True))
        >>> past, future = torch.arange(5.0)[None], torch.tensor([[6.0, 7.0]])
        >>> tk.set_times(model, future, memory_times=past)
        >>> model(torch.randn(1, 5, 8), torch.randn(1, 2, 8)).shape
        torch.Size([1, 2, 8])
    """
    # A call that is compiled away leaves no history, which checkpointing in eager parts needs.
    give = _give_times_eagerly if modes.may_break_graph() else _give_times
    give(model, times, types, next_times, memory_times, memory_types)


def _give_times(
    model: nn.Module,
    times: Tensor,
    types: Tensor | None,
    next_times: Tensor | None,
    memory_times: Tensor | None,
    memory_types: Tensor | None,
) -> None:
    _check_model(model)
    attentions = [x for x in model.modules() if isinstance(x, MultiheadAttention)]
    if not attentions:
        raise ValueError("model has no tk.MultiheadAttention: call tk.patch(model) first")
    events = _copied("", times, types, next_times)
    if types is not None and not modes.is_traced():
        _warn_if_types_are_unread(attentions)
    memory = None
    if memory_times is not None:
        memory = _copied("memory_", memory_times, memory_types)
        if memory.types is None:
            memory = memory._replace(types=torch.zeros_like(memory.times, dtype=torch.int64))
    elif memory_types is not None:
        raise ValueError("memory_types needs memory_times")

    parents = _parents(model)
    kinds_of_parents = [type(parent) for parent in parents.values()]
    has_decoder = any(issubclass(kind, nn.TransformerDecoderLayer) for kind in kinds_of_parents)
    memo = Memo()
    for attention in attentions:
        parent = parents.get(attention)
        batch = Batch(events, memory, _role(attention, parent))
        if memory is not None and has_decoder and isinstance(parent, nn.TransformerEncoderLayer):
            batch = batch._replace(events=memory)
        attention.held_times = hold(batch, memo, attention.held_times)


_give_times_eagerly = torch._disable_dynamo(_give_times)


def _warn_if_types_are_unread(attentions: list[MultiheadAttention]) -> None:
    if all(attention.phi.num_types == 1 for attention in attentions):
        message = (
            "set_times was given types, which are ignored without num_types. "
            "If they are the next events' times, pass next_times by keyword"
        )
        warn_once("unread types", message, UserWarning)


def _check_model(model: object) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")


def _unpatched(model: nn.Module) -> list[nn.MultiheadAttention]:
    attentions = dict(_attentions(model))
    found = {name: x for name, x in attentions.items() if not isinstance(x, MultiheadAttention)}
    if attentions and not found:
        raise ValueError("model has been patched already")
    if not found:
        raise ValueError(
            "model has no nn.MultiheadAttention to patch. If it has an attention of its own, put "
            "tk.lag_bias_attention in place of its scaled_dot_product_attention"
        )
    for name, attention in found.items():
        if type(attention) is not nn.MultiheadAttention:
            raise TypeError(
                f"{name or 'model'} is a {type(attention).__name__}, whose own code patch would "
                "drop. Derive it from tk.MultiheadAttention, or patch the other parts one by one"
            )
    return list(found.values())


def _attentions(model: nn.Module) -> Iterator[tuple[str, nn.MultiheadAttention]]:
    for name, module in model.named_modules():
        if isinstance(module, nn.MultiheadAttention):
            yield name, module


def _parents(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """Of each attention."""
    return {
        child: parent
        for parent in model.modules()
        for child in parent.children()
        if isinstance(child, nn.MultiheadAttention)
    }


def _role(attention: nn.Module, parent: nn.Module | None) -> Role:
    if isinstance(parent, nn.TransformerDecoderLayer) and attention is parent.multihead_attn:
        return Role.CROSS
    if isinstance(parent, (nn.TransformerEncoderLayer, nn.TransformerDecoderLayer)):
        return Role.SELF if attention is parent.self_attn else Role.UNKNOWN
    return Role.UNKNOWN


def _copied(
    prefix: str, times: Tensor, types: Tensor | None, next_times: Tensor | None = None
) -> Given:
    """As dense batches, which later changes to the user's tensors do not reach."""

    def as_batch(name: str, x: Tensor, kind: str, like: Tensor | None = None) -> Tensor:
        _, x = layouts.padded(name, x)
        if isinstance(x, Tensor) and x.dim() == 1:
            x = x[None]
        if like is None:
            return checks.tensor(name, x, kind, None, B=None, L=None).clone()
        return checks.tensor(name, x, kind, like.device, B=like.shape[0], L=like.shape[1]).clone()

    times = as_batch(prefix + "times", times, "real")
    if types is not None:
        checks.not_a_mask(prefix + "types", types)
        types = as_batch(prefix + "types", types, "integer", like=times)
    if next_times is not None:
        next_times = as_batch("next_times", next_times, "real", like=times)
    return Given(times, types, next_times)
