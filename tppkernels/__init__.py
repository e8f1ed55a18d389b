"""Fused kernels for event sequences. Importing this loads torch and numpy, nothing else."""

from tppkernels import intensity, models
from tppkernels.layers.gsm_attention import GSMAttention
from tppkernels.layers.hawkes_attention import HawkesAttention
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.ops.backends import BackendWarning, info
from tppkernels.ops.consensus.function import consensus
from tppkernels.ops.gsm_attention.function import gsm_attention
from tppkernels.ops.hawkes_attention.function import hawkes_attention
from tppkernels.ops.hawkes_attention.grid import TableWarning
from tppkernels.ops.hawkes_attention.table import LagTable, tabulate
from tppkernels.ops.otd.function import otd
from tppkernels.ops.selfcheck import self_check
from tppkernels.ops.thinning.function import thinning

__version__ = "0.1.0"

__all__ = [
    "BackendWarning",
    "GSMAttention",
    "HawkesAttention",
    "LagKernel",
    "LagTable",
    "TableWarning",
    "consensus",
    "gsm_attention",
    "hawkes_attention",
    "info",
    "intensity",
    "models",
    "otd",
    "self_check",
    "tabulate",
    "thinning",
]
