"""One batch's events, as `set_times` gave them to one attention."""

import enum
from typing import NamedTuple

import torch
from torch import Tensor


class Given(NamedTuple):
    """[B, L] each. Their padding is known only from the call."""

    times: Tensor
    types: Tensor | None = None
    next_times: Tensor | None = None

    def dtypes(self) -> "Dtypes":
        return tuple([None if x is None else x.dtype for x in self])

    def check_shape(self, name: str, heads: Tensor, argument: str) -> None:
        """Against the heads [B, H, L, D] that came from the call's `argument`."""
        batch, _, length, _ = heads.shape
        if self.times.shape[0] != batch or self.times.shape[1] != length:
            raise ValueError(
                f"{argument} has {batch} sequences of {length} events, but set_times was given "
                f"{name} {list(self.times.shape)}. Call it for each batch, with [B, L] whatever "
                "batch_first is"
            )


Dtypes = tuple[torch.dtype | None, ...]  # of the fields of `Given`


class Role(enum.Enum):
    """What the module around an attention says of it."""

    SELF = "self"
    CROSS = "cross"
    UNKNOWN = "unknown"


class Form(NamedTuple):
    """All of a batch that a compiled graph may depend on. It has no sizes."""

    events: Dtypes
    memory: Dtypes | None
    role: Role

    def is_cross(self, q: Tensor, k: Tensor, has_one_input: bool) -> bool:
        """Whether the keys are the memory. `has_one_input` says that `query` is `key`."""
        if self.role is not Role.UNKNOWN:
            return self.role is Role.CROSS
        return not has_one_input and (self.memory is not None or q.shape[2] != k.shape[2])


class Batch(NamedTuple):
    events: Given
    memory: Given | None
    role: Role

    def form(self) -> Form:
        memory = None if self.memory is None else self.memory.dtypes()
        return Form(self.events.dtypes(), memory, self.role)

    def needs_gradient(self) -> bool:
        tensors = (*self.events, *(self.memory or ()))
        return any(x is not None and x.requires_grad for x in tensors)
