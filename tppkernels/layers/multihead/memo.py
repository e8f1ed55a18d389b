"""What the attentions of one model found of a batch's masks. On a GPU, finding it is a wait."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from tppkernels.ops.runtime import deferred, modes

Found = TypeVar("Found")


class _Finding(NamedTuple):
    value: object
    sources: list[Tensor]  # kept alive, so that no other tensor gets one of their ids
    stamp: list[object]


class Memo:
    def __init__(self) -> None:
        self._last: dict[str, _Finding] = {}

    def get(self, what: str, sources: list[Tensor | None], find: Callable[[], Found]) -> Found:
        """`find()`, unless it was last called for `what` on these same, unchanged `sources`."""
        tensors = [x for x in sources if x is not None]
        if modes.is_watched() or not all(map(_may_be_remembered, tensors)):
            return find()
        stamp: list[object] = [(id(x), x._version) for x in tensors]
        stamp.append(torch.is_inference_mode_enabled())
        if what not in self._last or self._last[what].stamp != stamp:
            self._last[what] = _Finding(find(), tensors, stamp)
        return cast(Found, self._last[what].value)


def _may_be_remembered(x: Tensor) -> bool:
    """A tensor of inference mode has no version, and a CUDA graph would keep what it first saw."""
    return not (x.requires_grad or x.is_inference() or deferred.is_capturing(x.device))
