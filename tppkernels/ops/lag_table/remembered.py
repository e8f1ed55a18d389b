"""Builds a table without waiting for a GPU, on the knots that the same module last used."""

import dataclasses
import weakref

import torch
from torch import Tensor, nn

from tppkernels.ops.lag_table import builder, reference
from tppkernels.ops.lag_table.builder import TOLERANCE, TableWarning
from tppkernels.ops.lag_table.knots import Knots, Spacing, covering, nodes
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime import deferred, modes
from tppkernels.ops.runtime.warn import warn

# Training drifts just past the tolerance now and then. Only a jump is worth a warning.
WARNING_ERROR = 10 * TOLERANCE

_NOT_WARMED_UP = "call the layer once on this Timeline before capturing it in a CUDA graph"


@dataclasses.dataclass
class _Memory:
    """What is remembered of one module."""

    spacing: Spacing
    # All that the module was evaluated on. A CUDA graph reads them, and does not keep them alive.
    nodes: dict[tuple[Knots, torch.device], Tensor]
    is_too_coarse: bool = False

    def check_error(self, error: float) -> None:
        if not error <= TOLERANCE:  # NaN too
            self.is_too_coarse = True
            deferred.outdate_graphs()
        if not error <= WARNING_ERROR:
            message = (
                f"an earlier table of a lag kernel was off by {error:.1e}; the next is refined"
            )
            warn(message, TableWarning)


_memories: weakref.WeakKeyDictionary[nn.Module, _Memory] = weakref.WeakKeyDictionary()


def build(phis: dict[str, Phi], reach: float, signed: bool, device: torch.device) -> LagTable:
    """It waits only for a module that is new, or whose last table was found too coarse."""
    module = next(iter(phis.values()))
    if not isinstance(module, nn.Module):
        return builder.build(phis, reach, signed, device)
    is_capturing = deferred.is_capturing(device)
    memory = _memories.get(module)
    if memory is None and is_capturing:
        raise RuntimeError(_NOT_WARMED_UP)
    # A call that is repeated for activation checkpointing needs the same knots.
    keeps_knots = is_capturing or modes.is_recomputing()
    if memory is None or (memory.is_too_coarse and not keeps_knots):
        with torch.no_grad():
            _, spacing = builder.refine(phis, reach, signed, device)
        earlier_nodes = {} if memory is None else memory.nodes
        memory = _Memory(spacing, earlier_nodes)
        _memories[module] = memory
    knots = covering(reach, memory.spacing, signed)
    if (knots, device) not in memory.nodes:
        if is_capturing:
            raise RuntimeError(_NOT_WARMED_UP)
        memory.nodes[knots, device] = nodes(knots, device)
    coefficients, errors = reference.fit(phis, memory.nodes[knots, device])
    deferred.check_later(errors.amax(), memory.check_error)
    return LagTable(coefficients, reach, *memory.spacing, signed, error=None)
