"""Tells which kernels Triton would compile, without compiling them."""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator
from unittest import mock

from triton.backends.compiler import GPUTarget
from triton.compiler import make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from tppkernels.ops.runtime import backends
from tppkernels.ops.triton_loops import programs, tuning

SM_90 = GPUTarget("cuda", 90, 32)


@functools.cache
def _binder_of(kernel):
    """Triton's own function from a launch's arguments to what it compiles into the kernel."""
    if not isinstance(kernel, JITFunction):  # under TRITON_INTERPRET
        kernel = JITFunction(kernel.fn, **kernel.kwargs)
    return create_function_from_signature(kernel.signature, kernel.params, make_backend(SM_90))


@contextlib.contextmanager
def counting_compilations() -> Iterator[Counter[str]]:
    """The distinct specialisations of each kernel in the block, which starts with nothing checked.

    On the simulated device each loop takes its first tile. A GPU may compile one and reject it.
    """
    run_programs = programs.run
    seen = set()
    compilations: Counter[str] = Counter()

    def run(kernel, count, device, **arguments):
        _, specialisation, options = _binder_of(kernel)(**arguments)
        variant = (kernel, str(specialisation), str(sorted(options.items())))
        if variant not in seen:
            seen.add(variant)
            compilations[kernel.__name__] += 1
        return run_programs(kernel, count, device, **arguments)

    with (
        mock.patch.object(programs, "run", run),
        mock.patch.object(backends, "_first_failures", {}),
        mock.patch.object(tuning, "_chosen_tiles", {}),
    ):
        yield compilations
