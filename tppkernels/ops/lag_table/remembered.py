"""Builds a table without waiting for a GPU, on the knots that last served the same module."""

import dataclasses
import weakref

import torch
from torch import nn

from tppkernels.ops.lag_table import builder, reference
from tppkernels.ops.lag_table.builder import TOLERANCE, TableWarning
from tppkernels.ops.lag_table.knots import Spacing, covering, nodes
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime import deferred, modes
from tppkernels.ops.runtime.warn import warn

# Training drifts just past the tolerance now and then. Only a jump is worth a warning.
WARNING_ERROR = 10 * TOLERANCE


@dataclasses.dataclass
class _Memory:
    spacing: Spacing
    is_too_coarse: bool = False

    def judge(self, error: float) -> None:
        if not error <= TOLERANCE:
            self.is_too_coarse = True
        if not error <= WARNING_ERROR:
            message = (
                f"an earlier table of a lag kernel was off by {error:.1e}; the next is refined"
            )
            warn(message, TableWarning)


_memories: weakref.WeakKeyDictionary[nn.Module, _Memory] = weakref.WeakKeyDictionary()


def build(phis: dict[str, Phi], reach: float, signed: bool, device: torch.device) -> LagTable:
    """It waits only for a module that is new, or whose last table was found too coarse."""
    owner = next(iter(phis.values()))
    if not isinstance(owner, nn.Module):
        return builder.build(phis, reach, signed, device)
    memory = _memories.get(owner)
    # A call that is repeated for activation checkpointing needs the same knots.
    if memory is None or (memory.is_too_coarse and not modes.is_recomputing()):
        with torch.no_grad():
            _, spacing = builder.refine(phis, reach, signed, device)
        memory = _memories[owner] = _Memory(spacing)
    knots = covering(reach, memory.spacing, signed)
    coefficients, errors = reference.fit(phis, nodes(knots, device))
    deferred.check_later(errors.amax(), memory.judge)
    return LagTable(coefficients, reach, *memory.spacing, signed, None)
