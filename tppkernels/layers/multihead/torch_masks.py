"""Reads the masks of `nn.MultiheadAttention`, and finds in them what the kernels can take."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.layers.multihead.memo import Memo
from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.timeline.compacting import is_hidden, is_soft

_KIND = "bool or floating-point"


class Masks(NamedTuple):
    causal: bool | None  # whether all later keys are hidden. None where a tracer hides the mask
    padding: Tensor | None  # [B, L], as `Timeline` takes it
    added: Tensor | None  # [B, H or 1, Lq, L]: the rest, for the reference to add to the scores


class _Pattern(NamedTuple):
    hides_later_keys: bool | None
    has_more: bool  # than that


def read_masks(
    q: Tensor,
    k: Tensor,
    attn_mask: Tensor | None,
    key_padding_mask: Tensor | None,
    is_causal: bool,
    memo: Memo,
) -> Masks:
    """`is_causal` is trusted, as PyTorch trusts it."""
    batch, heads, queries, _ = q.shape
    keys = k.shape[2]
    pattern = _Pattern(bool(is_causal), has_more=False)
    added = None
    if attn_mask is not None:
        for_each_head = {"B_times_H": batch * heads} if _dims(attn_mask) == 3 else {}
        checks.tensor("attn_mask", attn_mask, _KIND, q.device, **for_each_head, Lq=queries, L=keys)
        if not is_causal:
            pattern = memo.get("attn_mask", attn_mask, lambda: _pattern_of(attn_mask))
        if pattern.has_more:
            mask_heads = heads if for_each_head else 1
            added = _as_scores(attn_mask).expand(batch * mask_heads, -1, -1)
            added = added.unflatten(0, (batch, mask_heads))

    padding = key_padding_mask
    if padding is not None:
        checks.tensor("key_padding_mask", padding, _KIND, q.device, B=batch, L=keys)
        mask = padding
        if memo.get("key_padding_mask", mask, lambda: _is_known_to_be_soft(mask)):
            of_keys = mask[:, None, None].expand(-1, 1, queries, -1)
            added = of_keys if added is None else added + of_keys
            padding = is_hidden(mask)
    return Masks(pattern.hides_later_keys, padding, added)


def _dims(mask: object) -> int | None:
    return mask.dim() if isinstance(mask, Tensor) else None


def _as_scores(mask: Tensor) -> Tensor:
    if mask.dtype is not torch.bool:
        return mask
    return torch.zeros_like(mask, dtype=torch.float32).masked_fill(mask, -math.inf)


def _is_known_to_be_soft(mask: Tensor) -> bool:
    """In a traced graph it is taken to be hard, and is checked when the graph runs."""
    if mask.dtype is torch.bool:
        return False
    return mask.requires_grad or (modes.values_are_known(mask.device) and bool(is_soft(mask).any()))


def _pattern_of(mask: Tensor) -> _Pattern:
    if modes.values_are_known(mask.device) or modes.may_break_graph():
        return _read_pattern(mask)
    return _Pattern(hides_later_keys=None, has_more=True)


@torch._disable_dynamo
def _read_pattern(mask: Tensor) -> _Pattern:
    is_later = torch.ones(mask.shape[-2:], dtype=torch.bool, device=mask.device).triu(1)
    is_used = mask != 0
    findings = [(is_hidden(mask) | ~is_later).all(), (is_used & ~is_later).any(), is_used.any()]
    hides_later_keys, uses_others, uses_any = torch.stack(findings).tolist()
    has_more = uses_others if hides_later_keys else uses_any
    return _Pattern(hides_later_keys, has_more or mask.requires_grad)
