"""Compiles the Triton kernels ahead of time, as the launchers would, and prints what they use.

Run it without TRITON_INTERPRET: python -m tests.ops.gpu.compile_triton ARCH DTYPE DIM POLICY...
"""

import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import tppkernels as tk
from tppkernels.ops import backends
from tppkernels.ops.attention import triton as loops


def describe(kernel, arguments, target):
    backend = make_backend(target)
    # Triton's own binder gives the alignment hints that a real launch would have.
    bound = create_function_from_signature(kernel.signature, kernel.params, backend)(**arguments)
    options, signature, constants, hints = kernel._pack_args(backend, arguments, *bound)
    compiled = triton.compile(
        ASTSource(kernel, signature, constants, hints), target, options.__dict__
    )
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    return {
        "kernel": kernel.__name__ + "_keys" * arguments.get("FOR_KEYS", False),
        "shared": compiled.metadata.shared,
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
        "spills": int(re.search(r"STACK:(\d+)", usage)[1]),
        "tensor_cores": "mma" in compiled.asm["ptx"],
    }


def main(arch, dtype, dim, *policies):
    target = GPUTarget("cuda", int(arch), 32)
    backends.obstacle = lambda *_: None
    for policy in policies:

        def launch(kernel, programs, device, policy=policy, **arguments):
            print(json.dumps({"policy": policy, **describe(kernel, arguments, target)}), flush=True)

        loops.launch = launch
        q = torch.randn(2, 2, 101, int(dim), dtype=getattr(torch, dtype), requires_grad=True)
        times, options = torch.arange(101.0).expand(2, -1), {"backend": "triton", "dropout_p": 0.1}
        if policy in ("product", "bias"):
            out = tk.gsm_attention(
                q, q, q, times, *torch.ones(3, 2, 101, 4), mode=policy, **options
            )
        else:
            phi = tk.LagKernel(3, 2)
            out = tk.hawkes_attention(
                q,
                q,
                q,
                times,
                times.long() % 3,
                phi,
                key_phi=phi if policy == "three" else None,
                **options,
            )
        out.backward(torch.ones_like(out))


if __name__ == "__main__":
    main(*sys.argv[1:])
