"""The kernels of Hawkes attention, and what they take."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.fused import Variant
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.hawkes_attention import reference
from tppkernels.ops.lag_table.knots import Spacing
from tppkernels.ops.lag_table.table import kernels_of
from tppkernels.ops.table_attention.far_tiles import Limits
from tppkernels.ops.table_attention.tabulating import TabulatingAttention


class Operands(NamedTuple):
    table: Tensor  # [1 or 3, H, K, pieces, 4]
    query_types: Tensor  # [B, Lq] int32
    key_types: Tensor  # [B, Lk] int32
    unit: float
    octave_bits: int
    signed: bool
    # See `far_tiles.Limits`.
    far_tolerance: float = 0.0
    reach: Tensor | None = None


class Settings(NamedTuple):
    """The operands without the table, for the op that builds it: see table_attention/tabulating.py."""

    query_types: Tensor
    key_types: Tensor
    signed: bool

    def types_by_name(self) -> dict[str, Tensor]:
        if self.query_types is self.key_types:
            return {"types": self.key_types}
        return {"types": self.key_types, "query_types": self.query_types}

    def with_table(self, table: Tensor, spacing: Spacing, limits: Limits) -> Operands:
        return Operands(table, self.query_types, self.key_types, *spacing, self.signed, *limits)


def _reference(inputs: Inputs, operands: Operands) -> Tensor:
    phis = kernels_of(operands)
    out, _ = reference.hawkes_attention(inputs, operands.query_types, operands.key_types, phis)
    return out


_VARIANT = Variant("hawkes_attention", Operands, num_learned=1, reference=_reference)
attend = TabulatingAttention(_VARIANT, Settings)
