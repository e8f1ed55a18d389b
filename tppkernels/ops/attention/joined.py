"""q, k and v that are cut from one tensor [B, L, channels] get their gradients in one tensor too.

Then nothing is copied between an attention's backward pass and that of the linear map before it.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Heads = tuple[Tensor, Tensor, Tensor]  # q, k and v, [B, its heads, L, D] each


def whole_of(parts: Sequence[Tensor]) -> Tensor | None:
    """The contiguous tensor [B, L, channels] that `parts` were cut from in order, or else None."""
    first = parts[0]
    batch, _, length, dim = first.shape
    if first.stride(2) == dim:  # its rows have no other part's channels between them
        return None
    channels = dim * sum([part.shape[1] for part in parts])
    strides = (length * channels, dim, channels, 1)
    storage = first.untyped_storage()
    offset = first.storage_offset()
    for part in parts:
        is_next = part.untyped_storage() is storage and part.storage_offset() == offset
        has_same_sizes = part.shape == (batch, part.shape[1], length, dim)
        if not (is_next and has_same_sizes and part.stride() == strides):
            return None
        offset += part.shape[1] * dim
    return first.as_strided((batch, length, channels), (length * channels, channels, 1))


def empty_like(parts: Sequence[Tensor]) -> list[Tensor] | None:
    """Empty tensors that are cut from one tensor as `parts` are. None if `parts` are not."""
    whole = whole_of(parts)
    if whole is None:
        return None
    new_whole = torch.empty_like(whole)
    start = whole.storage_offset()
    return [new_whole.as_strided(x.shape, x.stride(), x.storage_offset() - start) for x in parts]


class _Cut(torch.autograd.Function):
    @staticmethod
    def forward(ctx: object, whole: Tensor, heads_of: Callable[[Tensor], Heads]) -> Heads:
        return heads_of(whole)

    @staticmethod
    def backward(ctx: object, *grads: Tensor) -> tuple[Tensor, None]:
        may_share_memory = not torch.is_grad_enabled() and torch._C._has_storage(grads[0])
        whole = whole_of(grads) if may_share_memory else None
        if whole is None:
            whole = torch.cat([grad.transpose(1, 2) for grad in grads], 2)
            batch, length, heads, dim = whole.shape
            whole = whole.view(batch, length, heads * dim)
        return whole, None


def cut(whole: Tensor, heads_of: Callable[[Tensor], Heads]) -> Heads:
    """`heads_of(whole)`, which must give views of all its channels, in their order. For eager calls."""
    return _Cut.apply(whole, heads_of) if whole.requires_grad else heads_of(whole)
