"""Compiles two attentions ahead, beside work that crashes. It then runs those two, and a third.

It prints the progress, and last the kernels that were still to compile. Run it without
TRITON_INTERPRET.
"""

import functools
import json
import os
from unittest import mock

import torch

from tests.ops.gpu.compile_triton import Variant, hardware_of, kernels_of
from tppkernels.diagnostics import workers
from tppkernels.ops.runtime import compiling
from tppkernels.ops.triton_loops import hardware


def main():
    first, second, third = (
        functools.partial(kernels_of, Variant("sm_90", "float16", 16, policy, "forward"))
        for policy in ("softmax", "silu", "hawkes")
    )
    with mock.patch.object(hardware, "of", lambda device: hardware_of("sm_90")):
        workers.compile_ahead(
            [first, functools.partial(os._exit, 1), second],
            torch.device("cpu"),
            lambda progress: print(json.dumps(progress._asdict())),
        )
    compiled = []
    with compiling.listening(lambda compilation: compiled.append(compilation.kernel)):
        for work in (first, second, third):
            work()
    print(json.dumps(compiled))


if __name__ == "__main__":
    main()
