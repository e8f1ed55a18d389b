"""The work that Nsight Compute watches: both passes of Hawkes attention, once on each shape."""

import contextlib

import torch

from bench.gpu import interpreting
from bench.gpu.contestants import LONG, TAXI, Contestant
from bench.gpu.run import Run

SHAPES = (LONG, TAXI)
LOOPS = ("forward", "backward_for_queries", "backward_for_keys")


def main(run: Run) -> None:
    device = interpreting.device_of(run)
    for shape in SHAPES:
        size = shape._replace(batch=1, length=20) if run.is_rehearsal else shape
        with interpreting.gpu_kernels(run):
            hawkes = Contestant("hawkes", size, device)
            hawkes.both_passes()  # which compiles, and chooses the tiles
            with contextlib.nullcontext() if run.is_rehearsal else torch.cuda.profiler.profile():
                hawkes.both_passes()[0].cpu()


if __name__ == "__main__":
    main(Run.of_this_process())
