"""The kernels of lag-bias attention, and what they take."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.fused import Variant
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.attention.tabulating import TabulatingAttention
from tppkernels.ops.lag_bias_attention import reference
from tppkernels.ops.lag_table.table import kernels_of


class Operands(NamedTuple):
    table: Tensor  # [1, H, K, pieces, 4]
    key_types: Tensor  # [B, Lk] int32
    unit: float
    octave_bits: int
    signed: bool
    is_silu: bool


def _reference(inputs: Inputs, operands: Operands) -> Tensor:
    bias = kernels_of(operands)[0]
    return reference.lag_bias_attention(inputs, operands.key_types, bias, operands.is_silu)[0]


attend = TabulatingAttention(
    Variant("lag_bias_attention", Operands, learned=1, reference=_reference)
)
