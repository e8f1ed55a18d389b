"""Launches an attention of csrc/. The kernel checks every tensor as it reads it."""

from tppkernels.ops.attention.inputs import Launch, Operands
from tppkernels.ops.runtime import native


def launch(op: str, work: Launch[Operands]) -> None:
    getattr(native.cpu(), op)(native.machine(), work)
