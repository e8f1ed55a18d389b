"""What a decoding step works on: S futures of each of B histories, each with one new event."""

from collections.abc import Callable
from typing import Generic, Literal, NamedTuple

from torch import Tensor

from tppkernels.ops.attention.fused import Variant
from tppkernels.ops.attention.inputs import Operands

# Each is a kernel of its own on a GPU, and is checked by itself.
Kind = Literal["hawkes", "three-kernel hawkes", "lag bias", "silu lag bias", "gsm", "gsm bias"]


class MarkedKeys(NamedTuple):
    """N events of each history."""

    k: Tensor  # [B, Hk, N, D]
    v: Tensor  # [B, Hk, N, Dv]
    times: Tensor  # [B, N] float64
    marks: Tensor  # [B, N, ...]: what else the attention knows of an event, such as its type


class Rule(NamedTuple, Generic[Operands]):
    """One attention, with all that it has learned."""

    kind: Kind
    variant: Variant[Operands]
    operands: Callable[[Tensor, Tensor], Operands]  # from the marks of the queries and of the keys


class State(NamedTuple, Generic[Operands]):
    rule: Rule[Operands]
    history: MarkedKeys  # right-padded
    lengths: Tensor  # [B] int64
    # The futures' events. Event n of future s is at n S + s, except for the CPU kernel, which reads
    # the same memory as [vectors of futures, steps, channels, lanes].
    drawn: MarkedKeys
    window: int


class NewEvents(NamedTuple):
    q: Tensor  # [B, H, S, D]
    new: MarkedKeys  # with N = S
    number: Tensor  # int64: how many events each future has before this one
