"""The work that compute-sanitizer watches: each GPU kernel on its probe, while time remains."""

import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import torch

from bench.gpu import interpreting
from bench.gpu.run import Run
from tppkernels.diagnostics.self_check import dtype_name
from tppkernels.ops.runtime import backends
from tppkernels.ops.runtime.probes import Case, Trial

SECONDS = 45
DTYPES = (torch.float32, torch.bfloat16)


class Work(NamedTuple):
    name: str
    backend: str
    case: Case


def _work_of(op: str, device: torch.device) -> Iterator[Work]:
    backend = backends.OPS[op].offered[-1]
    for dtype in DTYPES if backend == "triton" else DTYPES[:1]:
        for number, case in enumerate(backends.OPS[op].probe.cases(Trial(device, dtype))):
            yield Work(f"{op} {dtype_name(dtype)} {number}", backend, case)


def turns(device: torch.device) -> Iterator[list[Work]]:
    """In each, every op runs its next case. So each has run, however soon the time is up."""
    ops = [name for name, op in backends.OPS.items() if op.offered[-1] != "cpu"]
    for turn in itertools.zip_longest(*(_work_of(op, device) for op in ops)):
        yield [work for work in turn if work is not None]


def main(run: Run) -> None:
    device = interpreting.device_of(run)
    torch.zeros(1, device=device)  # starts CUDA, before the clock does
    deadline = time.monotonic() + (0 if run.is_rehearsal else SECONDS)
    with interpreting.gpu_kernels(run):
        for turn in turns(device):
            for work in turn:
                for result in work.case(work.backend):
                    result.cpu()
                print(f"ran {work.name}", flush=True)
            if time.monotonic() > deadline:
                return


if __name__ == "__main__":
    main(Run.of_this_process())
