"""Jagged tensors, PyTorch's nested batches, as the dense ones that the attentions take."""

from typing import NamedTuple, TypeGuard, TypeVar, cast

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks
from tppkernels.ops.runtime.library import register_check

Argument = TypeVar("Argument")


def is_jagged(x: object) -> TypeGuard[Tensor]:
    return isinstance(x, Tensor) and x.is_nested


def _without_holes(name: str, x: Tensor, dim: int) -> Tensor:
    """Checked to be jagged along `dim`."""
    if x.layout is not torch.jagged:
        raise TypeError(f"{name} is nested, and must then have layout=torch.jagged")
    if x._ragged_idx != dim:  # type: ignore[attr-defined]
        raise ValueError(f"{name} must be jagged along dimension {dim}, got {list(x.shape)}")
    if x.lengths() is None:  # type: ignore[attr-defined]
        return x
    return x.transpose(1, dim).contiguous().transpose(1, dim)


def _offsets_of(x: Tensor) -> Tensor:
    return x.offsets()  # type: ignore[attr-defined]


def _check_same_offsets(name: str, offsets: Tensor, like: str, wanted: Tensor) -> Tensor:
    if offsets.shape != wanted.shape or not (offsets == wanted).all():
        raise ValueError(f"{name} must have sequences of the same lengths as those of {like}")
    return offsets.new_zeros((), dtype=torch.bool)


# Returns False to be added in, since a compiled graph drops an op whose result is unused.
_check_same_offsets_op = register_check(
    "audit_offsets(str name, Tensor offsets, str like, Tensor wanted) -> Tensor",
    _check_same_offsets,
    lambda name, offsets, like, wanted: offsets.new_empty((), dtype=torch.bool),
)


class Rows(NamedTuple):
    """How the sequences of one argument, and of those that go with it, lie in dense tensors."""

    name: str = ""  # of that argument
    like: Tensor | None = None  # that argument. None if it is dense, so that nothing is to be done
    jagged_offsets: Tensor | None = None  # its offsets
    padded_size: int | None = None  # None if they are packed into one row

    @classmethod
    def of(cls, name: str, x: object, dim: int = 1, *, may_pack: bool) -> "Rows":
        """Packing copies nothing, but serves only self-attention."""
        if not is_jagged(x):
            return cls(name)
        x = _without_holes(name, x, dim)
        offsets = _offsets_of(x)
        return cls(name, x, offsets, None if may_pack else int(offsets.diff().max()))

    def lengths_and_offsets(
        self, times: object, **given: object
    ) -> tuple[Tensor | None, Tensor | None]:
        """To go with the dense `times`. `given` would say the same, and so must all be None."""
        assert self.jagged_offsets is not None
        for name, value in given.items():
            if value is not None:
                raise ValueError(f"{name} must be None, as {self.name} is jagged")
        if not isinstance(times, Tensor):
            self._check_timeline(times)
            return None, None
        if self.padded_size is None:
            return None, self.jagged_offsets
        return self.jagged_offsets.diff(), None

    def _check_timeline(self, timeline: object) -> None:
        assert self.jagged_offsets is not None
        offsets = getattr(timeline, "offsets", None)
        if offsets is None or self.padded_size is not None:
            raise TypeError(f"the times must be jagged like {self.name}")
        _check_same_offsets_op("the Timeline", offsets, self.name, self.jagged_offsets)

    def dense(self, name: str, x: Argument, dim: int = 1) -> Argument:
        """An argument that has its events along `dim`. What is no tensor is left as it is."""
        if self.jagged_offsets is None or not isinstance(x, Tensor):
            return x
        if not x.is_nested:
            raise TypeError(f"{name} must be jagged like {self.name}")
        whole = _without_holes(name, x, dim)
        values = whole.values()[None]
        if _offsets_of(whole) is not self.jagged_offsets:
            offsets = _offsets_of(whole)
            values = values + _check_same_offsets_op(name, offsets, self.name, self.jagged_offsets)
        if self.padded_size is None:
            return cast(Argument, values)
        by_event = values.transpose(1, dim)[0]
        is_real = self.is_real()
        padded = by_event.new_zeros(*is_real.shape, *by_event.shape[1:])
        return cast(Argument, padded.index_put((is_real,), by_event).transpose(1, dim))

    def jagged(self, x: Tensor, dim: int = 1) -> Tensor:
        """The reverse of `dense`, for a result."""
        if self.jagged_offsets is None:
            return x
        by_event = x.transpose(1, dim)
        values = by_event[0] if self.padded_size is None else by_event[self.is_real()]
        result = torch.nested.nested_tensor_from_jagged(
            values,
            self.jagged_offsets,
            # A compiled backward pass expects these of a gradient if the input had them.
            min_seqlen=self.like._maybe_min_seqlen,  # type: ignore[union-attr]
            max_seqlen=self.like._maybe_max_seqlen,  # type: ignore[union-attr]
        )
        return result if dim == 1 else result.transpose(1, dim)

    def is_real(self) -> Tensor:
        assert self.jagged_offsets is not None and self.padded_size is not None
        return checks.present(self.jagged_offsets.diff(), self.padded_size)


DENSE = Rows()
