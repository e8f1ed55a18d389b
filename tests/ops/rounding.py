"""Makes the CPU round float32 products as tensor cores do, whenever torch's switch allows it."""

import contextlib
import warnings

import torch

# The operands that each op multiplies.
FACTORS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2), "convolution": (0, 1)}


def to_tf32(x):
    """Keeps 10 bits of the mantissa."""
    if x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def rounding_kernel(name, library):
    operation = "conv" if name == "convolution" else "matmul"

    def kernel(*operands, **options):
        if torch._C._get_fp32_precision_getter(library, operation) in ("tf32", "bf16"):
            operands = [to_tf32(x) if n in FACTORS[name] else x for n, x in enumerate(operands)]
        if name == "convolution":
            return torch._convolution(*operands, False, False, False, False)
        return getattr(torch, name)(*operands, **options, out=operands[0].new_empty(0))

    return kernel


def reset_switches():
    torch.set_float32_matmul_precision("highest")
    for library in ("generic", "cuda", "mkldnn"):
        torch._C._set_fp32_precision_setter(library, "all", "none")
    for library in ("cuda", "mkldnn"):
        torch._C._set_fp32_precision_setter(library, "matmul", "none")


@contextlib.contextmanager
def emulated_tf32(library="mkldnn"):
    """Obeys the switches of "mkldnn" or "cuda", in every thread, and resets them afterwards."""
    with torch.library._scoped_library("aten", "IMPL") as aten:
        with warnings.catch_warnings(action="ignore"):  # of overriding a kernel
            for name in FACTORS:
                aten.impl(name, rounding_kernel(name, library), "CPU")
        try:
            yield
        finally:
            reset_switches()
