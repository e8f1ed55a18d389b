"""Does the work of `check` and `time` on the simulated device, which compiles each kernel.

The values come from the CPU's kernels, so the tests that spoil Triton's results are left out.
"""

import itertools
import sys
from unittest import mock

from bench.gpu import check, processes, sanitized, timings
from tests.device.simulator import compiling
from tppkernels.ops.triton_loops import tuning


def main() -> None:
    for arguments in check.SUITES.values():
        if code := check.run_pytest([*arguments, "-m", "not not_for_kit"], processes.cores()):
            sys.exit(code)
    for work in itertools.chain(*sanitized.turns(compiling.DEVICE)):
        work.case(work.backend)
    with mock.patch.object(tuning, "FEWEST_PAIRS", 0):  # as at the real sizes
        for piece in timings.work_of_our_kernels():
            piece()


if __name__ == "__main__":
    main()
