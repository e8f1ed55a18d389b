"""The kernels of lag-bias attention, and what they take."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.fused import Variant
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.lag_bias_attention import reference
from tppkernels.ops.lag_table.knots import Spacing
from tppkernels.ops.lag_table.table import kernels_of
from tppkernels.ops.table_attention.far_tiles import Limits
from tppkernels.ops.table_attention.tabulating import TabulatingAttention


class Operands(NamedTuple):
    table: Tensor  # [1, H, K, pieces, 4]
    key_types: Tensor  # [B, Lk] int32
    unit: float
    octave_bits: int
    signed: bool
    is_silu: bool
    # See `far_tiles.Limits`.
    far_tolerance: float = 0.0
    reach: Tensor | None = None


class Settings(NamedTuple):
    """The operands without the table, for the op that builds it: see table_attention/tabulating.py."""

    key_types: Tensor
    signed: bool
    is_silu: bool

    def types_by_name(self) -> dict[str, Tensor]:
        return {"types": self.key_types}

    def with_table(self, table: Tensor, spacing: Spacing, limits: Limits) -> Operands:
        return Operands(table, self.key_types, *spacing, self.signed, self.is_silu, *limits)


def _reference(inputs: Inputs, operands: Operands) -> Tensor:
    bias = kernels_of(operands)[0]
    out, _ = reference.lag_bias_attention(inputs, operands.key_types, bias, operands.is_silu)
    return out


_VARIANT = Variant("lag_bias_attention", Operands, num_learned=1, reference=_reference)
attend = TabulatingAttention(_VARIANT, Settings)
