"""Builds a table without waiting for a GPU, on the knots that the same module last used."""

import dataclasses
import weakref

import torch
from torch import nn

from tppkernels.ops.lag_table import fitting, refined
from tppkernels.ops.lag_table.fit import Fit
from tppkernels.ops.lag_table.fitting import Workspace
from tppkernels.ops.lag_table.knots import Knots, Spacing, covering
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.tolerance import TOLERANCE, TableWarning
from tppkernels.ops.runtime import deferred, modes
from tppkernels.ops.runtime.warn import warn_once

# Training drifts just past the tolerance now and then. Only a jump is worth a warning.
WARNING_FACTOR = 10

_NOT_WARMED_UP = "call the layer once on this Timeline before capturing it in a CUDA graph"


@dataclasses.dataclass
class _Memory:
    """What is remembered of one module."""

    spacing: Spacing
    workspace: Workspace = dataclasses.field(default_factory=Workspace)
    # All that the module was fitted on outside a capture.
    warmed_up: set[tuple[Knots, torch.device]] = dataclasses.field(default_factory=set)
    longest_reach: float = 0.0  # of those. A CUDA graph's may be far past that of an eager step
    tolerance: float = TOLERANCE  # or more, if the finest knots have missed that, with a warning
    is_too_coarse: bool = False

    def after_refining(self, best: Fit) -> "_Memory":
        """A new one, so that the pending checks of earlier tables do not count against it."""
        self.workspace.forget_errors()
        return dataclasses.replace(
            self, spacing=best.knots.spacing, tolerance=_tolerance_after(best), is_too_coarse=False
        )

    def check_error(self, error: float) -> None:
        if not error <= self.tolerance:  # NaN too
            self.is_too_coarse = True
            deferred.outdate_graphs()
        if not error <= WARNING_FACTOR * self.tolerance:
            message = (
                f"an earlier table of a lag kernel was off by {error:.1e}; the next is refined"
            )
            warn_once("an earlier table", message, TableWarning)


def _tolerance_after(best: Fit) -> float:
    """To refine again at once would gain nothing, and would end every CUDA graph at each step."""
    error = best.errors.read().error
    return TOLERANCE if error <= TOLERANCE else 2 * error


_memories: weakref.WeakKeyDictionary[nn.Module, _Memory] = weakref.WeakKeyDictionary()


def fit(
    module: nn.Module, phis: dict[str, Phi], reach: float, signed: bool, device: torch.device
) -> Fit:
    """It waits only for a module that is new, or whose last table was found too coarse."""
    is_capturing = deferred.is_capturing(device)
    memory = _memories.get(module)
    if memory is None and is_capturing:
        raise RuntimeError(_NOT_WARMED_UP)
    # A call that is repeated for activation checkpointing needs the same knots.
    keeps_knots = is_capturing or modes.is_recomputing()
    if memory is None or (memory.is_too_coarse and not keeps_knots):
        longest = reach if memory is None else max(reach, memory.longest_reach)
        with torch.no_grad():
            best = refined.fit(phis, longest, signed, device)
        if memory is None:
            memory = _Memory(best.knots.spacing, tolerance=_tolerance_after(best))
        else:
            memory = memory.after_refining(best)
        _memories[module] = memory
    knots = covering(reach, memory.spacing, signed)
    if is_capturing and (knots, device) not in memory.warmed_up:
        raise RuntimeError(_NOT_WARMED_UP)
    memory.warmed_up.add((knots, device))
    memory.longest_reach = max(memory.longest_reach, reach)
    result = fitting.fit(phis, knots, device, workspace=memory.workspace)
    deferred.check_later(result.errors.largest(), memory.check_error)
    return result
