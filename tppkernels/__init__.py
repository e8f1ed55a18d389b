"""Fused kernels for event sequences. Importing this loads torch and numpy, nothing else."""

from tppkernels import intensity, models
from tppkernels.diagnostics.bench import bench
from tppkernels.diagnostics.info import info
from tppkernels.diagnostics.self_check import self_check
from tppkernels.layers.cache import Cache
from tppkernels.layers.gsm_attention import GSMAttention
from tppkernels.layers.hawkes_attention import HawkesAttention
from tppkernels.layers.lag_bias_attention import LagBiasAttention
from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.layers.multihead.attention import MultiheadAttention
from tppkernels.layers.multihead.patching import patch, set_times
from tppkernels.ops.consensus.function import consensus
from tppkernels.ops.gsm_attention.function import gsm_attention
from tppkernels.ops.hawkes_attention.function import hawkes_attention
from tppkernels.ops.hawkes_likelihood.function import hawkes_likelihood
from tppkernels.ops.lag_bias_attention.function import lag_bias_attention
from tppkernels.ops.lag_table.function import tabulate
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.lag_table.tolerance import TableWarning
from tppkernels.ops.otd.function import otd
from tppkernels.ops.runtime.backends import BackendWarning
from tppkernels.ops.runtime.version import VERSION
from tppkernels.ops.thinning.function import thinning
from tppkernels.ops.timeline.resolution import TimeWarning
from tppkernels.ops.timeline.timeline import Timeline

__version__ = VERSION

__all__ = [
    "BackendWarning",
    "Cache",
    "GSMAttention",
    "HawkesAttention",
    "LagBiasAttention",
    "LagKernel",
    "LagTable",
    "MultiheadAttention",
    "TableWarning",
    "TimeWarning",
    "Timeline",
    "bench",
    "consensus",
    "gsm_attention",
    "hawkes_attention",
    "hawkes_likelihood",
    "info",
    "intensity",
    "lag_bias_attention",
    "models",
    "otd",
    "patch",
    "self_check",
    "set_times",
    "tabulate",
    "thinning",
]
