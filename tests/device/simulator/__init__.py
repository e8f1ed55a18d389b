"""A simulated GPU, on which waits and launches can be counted without hardware.

Importing it changes torch and tppkernels for the whole process. Tensors on `DEVICE` are plain
tensors whose memory is the host's. They obey CUDA's rules, and tppkernels takes its CUDA path.

    layer = tk.HawkesAttention(8, 2, 3).to(DEVICE)
    with counting() as counts:
        layer(x, timeline)
    print(counts.waits, counts.launches, counts)

    graph = capture(lambda: layer(x, timeline))
    x.copy_(other)
    graph.replay()  # fills graph.result

A wait is an operation that makes the host wait for the device; `rules.py` lists them. A launch is
an operator that has a kernel of its own, or one of our kernels. Composite operators come apart as
they do on CUDA. It is an estimate: CUDA takes several kernels for a sort and one for SDPA, which
runs as plain operators here. `cudnn.py` says how a recurrent network is counted.

`cuda_api.py` gives `torch.gpu` those calls of `torch.cuda` with which the jobs capture their steps.

Its generators draw other numbers than the CPU's do from the same seed.

Autocast, `torch.compile` and several devices are not simulated.
"""

from tests.device.counters import Counts, counting
from tests.device.simulator import cuda_api, cudnn, operators, seams, torch_setup
from tests.device.simulator.graphs import CaptureError, Graph, capture
from tests.device.simulator.memory import DEVICE
from tests.device.simulator.side_stream import on_slow_stream

__all__ = ["DEVICE", "CaptureError", "Counts", "Graph", "capture", "counting", "on_slow_stream"]

torch_setup.install()
cuda_api.install()
cudnn.install()
operators.install()  # after cudnn, which adds one
seams.install()
