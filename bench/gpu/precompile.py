"""Does the work of `check` and `time` on the simulated device, which compiles each kernel.

Its values come from the CPU's kernels, so a test that spoils Triton's results fails here. That does
not matter. A kernel that does not compile does, and has a line in the results.
"""

import sys
from unittest import mock

from bench.gpu import check, processes, sanitized, timings
from bench.gpu.run import Run
from tests.device.simulator import compiling
from tppkernels.ops.attention import triton_tuning


def main(run: Run) -> None:
    for arguments in check.SUITES.values():
        check.run_pytest([*arguments, "--tb=line"], processes.cores())
    for work in sanitized.all_work(compiling.DEVICE):
        work.case(work.backend)
    with mock.patch.object(triton_tuning, "FEWEST_PAIRS", 0):  # as at the real sizes
        for piece in timings.our_work():
            piece()
    broken = [line["name"] for line in run.recorded() if "CompilationError" in str(line)]
    if broken:
        sys.exit(f"a kernel did not compile in {broken}")


if __name__ == "__main__":
    main(Run.of_this_process())
