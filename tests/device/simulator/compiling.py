"""Has the simulated device compile each Triton kernel that it is given, as a real GPU would.

With TPPKERNELS_COMPILE_FOR=sm_90, the tests of the GPU kernels run this way. So they fill Triton's
cache for a machine that is not at hand. The values still come from the CPU kernels.
"""

import os

from tests.device.simulator import DEVICE
from tests.ops.gpu import compile_triton
from tppkernels.ops.triton_loops import hardware, programs, tuning

TARGET = os.environ["TPPKERNELS_COMPILE_FOR"]

_count_programs = programs.run


def _compile_programs(kernel, count, device, **arguments):
    _count_programs(kernel, count, device, **arguments)
    return compile_triton.describe(kernel, arguments, TARGET)


programs.run = _compile_programs
hardware.of = lambda device: compile_triton.hardware_of(TARGET)
tuning._milliseconds = lambda loop, tile: 0.0

__all__ = ["DEVICE"]
