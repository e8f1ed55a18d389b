"""The intensities that `thinning` samples from."""

from tppkernels.ops.thinning.callback import Callback
from tppkernels.ops.thinning.families import ExpDecay, ExpLinear, Intensity, SoftplusLinear, Steps
from tppkernels.ops.thinning.readout import AttentionReadout

__all__ = [
    "AttentionReadout",
    "Callback",
    "ExpDecay",
    "ExpLinear",
    "Intensity",
    "SoftplusLinear",
    "Steps",
]
