"""What the attentions of one model found of a batch's masks. On a GPU, finding it is a wait."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from tppkernels.ops.runtime import deferred, modes

Found = TypeVar("Found")


class _SeenMask:
    """A mask as it was. The user may write to it between calls."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.version = tensor._version
        # On the CPU, a write through NumPy leaves the version as it is.
        self.copy = tensor.clone() if tensor.is_cpu else None

    def is_unchanged(self, tensor: Tensor) -> bool:
        is_same = tensor is self.tensor and tensor._version == self.version
        return is_same and (self.copy is None or torch.equal(tensor, self.copy))


class _Finding(NamedTuple):
    value: object
    mask: _SeenMask | None
    events: Sequence[Tensor | None]
    in_inference_mode: bool

    def holds_for(self, mask: Tensor | None, events: Sequence[Tensor | None]) -> bool:
        if self.in_inference_mode != torch.is_inference_mode_enabled():
            return False
        if any(new is not old for new, old in zip(events, self.events, strict=True)):
            return False
        if mask is None or self.mask is None:
            return mask is None and self.mask is None
        return self.mask.is_unchanged(mask)


class Memo:
    def __init__(self) -> None:
        self._last: dict[str, _Finding] = {}

    def get(
        self,
        what: str,
        mask: Tensor | None,
        find: Callable[[], Found],
        events: Sequence[Tensor | None] = (),
    ) -> Found:
        """`find()`, unless it was last called for `what` on this same mask and these same events.

        The events are the copies that `set_times` made, so nothing writes to them.
        """
        tensors = [x for x in (mask, *events) if x is not None]
        if modes.is_watched() or not all(map(_may_be_remembered, tensors)):
            return find()
        if what not in self._last or not self._last[what].holds_for(mask, events):
            seen = None if mask is None else _SeenMask(mask)
            self._last[what] = _Finding(find(), seen, events, torch.is_inference_mode_enabled())
        return cast(Found, self._last[what].value)


def _may_be_remembered(x: Tensor) -> bool:
    """A tensor of inference mode has no version, and a CUDA graph would keep what it first saw."""
    return not (x.requires_grad or x.is_inference() or deferred.is_capturing(x.device))
