"""Has a rehearsal run the GPU's kernels on CPU tensors."""

import contextlib
import os
from collections.abc import Iterator
from unittest import mock

import torch

from bench.gpu.run import Run
from tppkernels.ops.runtime import backends


def device_of(run: Run) -> torch.device:
    return torch.device("cpu" if run.is_rehearsal else "cuda:0")


@contextlib.contextmanager
def gpu_kernels(run: Run) -> Iterator[None]:
    """In a rehearsal, ops take Triton's interpreter and the simulated CUDA grid here."""
    if not run.is_rehearsal:
        yield
        return
    # Triton reads its variable as it defines a kernel, so it must not have been imported yet.
    variables = {
        "TRITON_INTERPRET": "1",
        "TPPKERNELS_SIMULATE_CUDA": "1",
        "TPPKERNELS_BACKEND": "triton",
    }
    on_gpu_alone = {name: op._replace(offered=op.offered[-1:]) for name, op in backends.OPS.items()}
    with mock.patch.dict(os.environ, variables), mock.patch.dict(backends.OPS, on_gpu_alone):
        from tests.ops.gpu import interpreter

        with interpreter.mended():
            yield
