"""The kernels of lag-bias attention, and what they take."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.fused import FusedAttention, Variant
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.lag_bias_attention import reference
from tppkernels.ops.lag_bias_attention.bias import Positions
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


class PositionOperands(NamedTuple):
    """With a bias by position too. Learned operands come first, so these cannot be optional."""

    table: Tensor
    position_bias: Tensor  # [H, n] float32
    places: Tensor  # as in `Positions`
    key_types: Tensor
    unit: float
    octave_bits: int
    signed: bool
    is_silu: bool
    far_tolerance: float
    reach: Tensor | None


class Settings(NamedTuple):
    """The operands without the table, for the op that builds it: see table_attention/tabulating.py."""

    key_types: Tensor
    signed: bool
    is_silu: bool

    def types_by_name(self) -> dict[str, Tensor]:
        return {"types": self.key_types}

    def with_table(self, table: Tensor, spacing: Spacing, limits: Limits) -> Operands:
        return Operands(table, self.key_types, *spacing, self.signed, self.is_silu, *limits)


def _reference(inputs: Inputs, operands: Operands | PositionOperands) -> Tensor:
    bias = kernels_of(operands)[0]
    others = []
    if isinstance(operands, PositionOperands):
        others.append(Positions(operands.position_bias, operands.places).bias(inputs.k.shape[2]))
    out, _ = reference.lag_bias_attention(
        inputs, operands.key_types, bias, operands.is_silu, others
    )
    return out


_VARIANT: Variant[Operands] = Variant(
    "lag_bias_attention", Operands, num_learned=1, reference=_reference
)
_WITH_POSITIONS: Variant[PositionOperands] = Variant(
    "lag_bias_attention", PositionOperands, 2, _reference, op_suffix="_with_positions"
)
attend = TabulatingAttention(_VARIANT, Settings)
attend_with_positions = FusedAttention(_WITH_POSITIONS)
