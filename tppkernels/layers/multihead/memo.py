"""What the attentions of one model found of a batch's masks. On a GPU, finding it is a wait."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from tppkernels.ops.runtime import deferred, modes

Found = TypeVar("Found")


class _Seen:
    """A tensor as it was."""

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
    sources: list[_Seen]
    in_inference_mode: bool

    def holds_for(self, tensors: list[Tensor]) -> bool:
        return (
            self.in_inference_mode == torch.is_inference_mode_enabled()
            and len(tensors) == len(self.sources)
            and all(map(_Seen.is_unchanged, self.sources, tensors))
        )


class Memo:
    def __init__(self) -> None:
        self._last: dict[str, _Finding] = {}

    def get(self, what: str, sources: list[Tensor | None], find: Callable[[], Found]) -> Found:
        """`find()`, unless it was last called for `what` on these same, unchanged `sources`."""
        tensors = [x for x in sources if x is not None]
        if modes.is_watched() or not all(map(_may_be_remembered, tensors)):
            return find()
        if what not in self._last or not self._last[what].holds_for(tensors):
            seen = [_Seen(x) for x in tensors]
            self._last[what] = _Finding(find(), seen, torch.is_inference_mode_enabled())
        return cast(Found, self._last[what].value)


def _may_be_remembered(x: Tensor) -> bool:
    """A tensor of inference mode has no version, and a CUDA graph would keep what it first saw."""
    return not (x.requires_grad or x.is_inference() or deferred.is_capturing(x.device))
