"""Compiles the kernels that prepare an attention: phi's table, the layout, and GSM's features.

Run it without TRITON_INTERPRET. It prints a line of JSON for each kernel. A target is a GPU, and
then the number of lag kernels, their depth and their width:

    python -m tests.ops.gpu.compile_preparation sm_90,1,2,8 gfx942,3,1,32
"""

import json
import sys
from unittest import mock

import torch

import tppkernels as tk
from tests.ops.gpu.compile_triton import describe, hardware_of
from tppkernels.ops.gsm_attention import spectrum_triton
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.lag_table import triton as table_triton
from tppkernels.ops.lag_table.knots import Knots, Spacing
from tppkernels.ops.timeline import layout_triton
from tppkernels.ops.timeline.layout import Events, Mask
from tppkernels.ops.triton_loops import hardware, programs


def _run(kernels, depth, width):
    mlps = [tk.LagKernel(3, 2, width, depth).plain_mlp() for _ in range(kernels)]
    knots = Knots(Spacing(unit=1.0, octave_bits=3), pieces=40, signed=False)
    worst = table_triton.WorstSoFar.none_yet(torch.device("cpu"))
    table_triton.fit(mlps, knots, worst).recorded().sum().backward()
    events = Events(torch.zeros(2, 9, dtype=torch.float64))
    layout_triton.lay_out(events, Mask(causal=True))
    spectrum = Spectrum(*[torch.ones(2, 9, 4, requires_grad=True)] * 3)
    spectrum_triton.features(spectrum, events, alarm=torch.zeros(1)).recorded().sum().backward()


def kernels_of(target):
    gpu, *sizes = target.split(",")
    launched = []

    def run_programs(kernel, count, device, **arguments):
        launched.append(describe(kernel, arguments, gpu))

    with (
        mock.patch.object(hardware, "of", lambda device: hardware_of(gpu)),
        mock.patch.object(programs, "run", run_programs),
    ):
        _run(*map(int, sizes))
    return launched


def main(*targets):
    for target in targets:
        for kernel in kernels_of(target):
            print(json.dumps({"target": target, **kernel._asdict()}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
