"""Each attention as a `Rule`."""

import torch
from torch import Tensor

from tppkernels.ops.decoding.state import Kind, Rule
from tppkernels.ops.gsm_attention import fused as gsm
from tppkernels.ops.hawkes_attention import fused as hawkes
from tppkernels.ops.lag_bias_attention import fused as lag_bias
from tppkernels.ops.lag_table import builder, traced
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.table import LagTable


def table_ahead(phis: dict[str, Phi], device: torch.device) -> LagTable:
    """A table for lags that are not known yet. Past 2^32, it holds its last value."""
    return builder.build(phis, traced.REACH, signed=False, device=device).table(traced.REACH)


def _for_heads(table: LagTable, heads: int) -> Tensor:
    return table.coefficients.detach().expand(-1, heads, -1, -1, -1).contiguous()


def hawkes_rule(table: LagTable, heads: int) -> Rule[hawkes.Operands]:
    """Marks are types, which a table of one type ignores."""
    coefficients = _for_heads(table, heads)

    def operands(query_types: Tensor, key_types: Tensor) -> hawkes.Operands:
        return hawkes.Operands(
            coefficients, query_types, key_types, table.unit, table.octave_bits, table.signed
        )

    kind: Kind = "hawkes" if len(coefficients) == 1 else "three-kernel hawkes"
    return Rule(kind, hawkes.attend.variant, operands)


def lag_bias_rule(table: LagTable, heads: int, is_silu: bool) -> Rule[lag_bias.Operands]:
    """Marks are types, which a table of one type ignores."""
    coefficients = _for_heads(table, heads)

    def operands(query_types: Tensor, key_types: Tensor) -> lag_bias.Operands:
        return lag_bias.Operands(
            coefficients, key_types, table.unit, table.octave_bits, table.signed, is_silu
        )

    return Rule("silu lag bias" if is_silu else "lag bias", lag_bias.attend.variant, operands)


def gsm_rule(is_bias: bool) -> Rule[gsm.Operands]:
    """Marks are the features of the spectrum."""

    def operands(query_features: Tensor, key_features: Tensor) -> gsm.Operands:
        return gsm.Operands(query_features, key_features, is_bias)

    return Rule("gsm bias" if is_bias else "gsm", gsm.attend.variant, operands)
