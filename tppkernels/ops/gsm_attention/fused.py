"""The kernels of GSM attention, and what they take."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.fused import FusedAttention, Variant
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.gsm_attention import reference


class Operands(NamedTuple):
    query_features: Tensor  # [B, Lq, 3 M]
    key_features: Tensor  # [B, Lk, 3 M]
    is_bias: bool


def _reference(inputs: Inputs, operands: Operands) -> Tensor:
    g = reference.kernel_of_features(inputs, operands.query_features, operands.key_features)
    out, _ = reference.attend(inputs, g, operands.is_bias)
    return out


attend = FusedAttention(Variant("gsm_attention", Operands, num_learned=2, reference=_reference))
