"""The kernels of Hawkes attention, and what they take."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.fused import Variant
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.attention.tabulating import TabulatingAttention
from tppkernels.ops.hawkes_attention import reference
from tppkernels.ops.lag_table.table import kernels_of


class Operands(NamedTuple):
    table: Tensor  # [1 or 3, H, K, pieces, 4]
    query_types: Tensor  # [B, Lq] int32
    key_types: Tensor  # [B, Lk] int32
    unit: float
    octave_bits: int
    signed: bool


def _reference(inputs: Inputs, operands: Operands) -> Tensor:
    phis = kernels_of(operands)
    return reference.hawkes_attention(inputs, operands.query_types, operands.key_types, phis)[0]


attend = TabulatingAttention(Variant("hawkes_attention", Operands, learned=1, reference=_reference))
