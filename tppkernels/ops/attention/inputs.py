"""What the front end hands to every back end, and a launcher to its kernel."""

from typing import Final, Generic, NamedTuple, TypeVar

from torch import Tensor

Operands = TypeVar("Operands", bound=tuple[object, ...])  # what one attention adds to `Inputs`

QKV: Final = 3  # q, k and v come first, among the fields of `Inputs` and among the gradients


class Inputs(NamedTuple):
    """Checked arguments. Every mask is folded into `ranges`, and padded times are 0."""

    q: Tensor  # [B, H, Lq, D]
    k: Tensor  # [B, Hk, Lk, D], where Hk divides H
    v: Tensor  # [B, Hk, Lk, Dv]
    query_times: Tensor  # [B, Lq] float64
    key_times: Tensor  # [B, Lk] float64
    ranges: Tensor  # [B, Lq, 2] int32: a query's first key, and the one after its last
    seed: Tensor | None  # of the dropout mask
    scale: float
    dropout_p: float


class SplitTimes(NamedTuple):
    """For Triton, [B, L, 2] float32 each: two parts of the time since the sequence's first key."""

    of_queries: Tensor
    of_keys: Tensor


class Launch(NamedTuple, Generic[Operands]):
    """One pass of a kernel. Forward it fills `out` and `log_normalizer`, and backward `grads`."""

    inputs: Inputs
    operands: Operands
    out: Tensor  # [B, H, Lq, Dv]
    log_normalizer: Tensor  # [B, H, Lq] float32
    grad_out: Tensor | None  # None in the forward pass
    grads: list[Tensor]  # of q, k, v and the learned operands
    split_times: SplitTimes | None = None  # None leaves them to the Triton launcher
