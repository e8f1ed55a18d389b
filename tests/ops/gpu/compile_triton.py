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
from tppkernels.ops.attention import triton as loops
from tppkernels.ops.runtime import backends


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
        "kernel": kernel.__name__,
        "shared": compiled.metadata.shared,
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
        "spills": int(re.search(r"STACK:(\d+)", usage)[1]),
        "tensor_cores": "mma" in compiled.asm["ptx"],
    }


def attend(policy, q):
    times = torch.arange(101.0).expand(2, -1)
    types = times.long() % 3
    phi = tk.LagKernel(3, 2)
    options = {"backend": "triton", "dropout_p": 0.1}
    if policy in ("product", "bias"):
        return tk.gsm_attention(q, q, q, times, *torch.ones(3, 2, 101, 4), mode=policy, **options)
    if policy in ("softmax", "silu"):
        # Without dropout, and with grouped heads, other branches are compiled.
        k = q[:, :1] if policy == "silu" else q
        options["dropout_p"] = 0.1 * (policy == "silu")
        return tk.lag_bias_attention(q, k, k, times, types, phi, activation=policy, **options)
    key_phi = phi if policy == "three" else None
    return tk.hawkes_attention(q, q, q, times, types, phi, key_phi=key_phi, **options)


def main(arch, dtype, dim, *policies):
    target = GPUTarget("cuda", int(arch), 32)
    backends.obstacle = lambda *_: None
    for policy in policies:

        def run_programs(kernel, count, device, policy=policy, **arguments):
            variant = {"arch": int(arch), "dtype": dtype, "dim": int(dim), "policy": policy}
            print(json.dumps({**variant, **describe(kernel, arguments, target)}), flush=True)

        loops.run_programs = run_programs
        q = torch.randn(2, 2, 101, int(dim), dtype=getattr(torch, dtype), requires_grad=True)
        out = attend(policy, q)
        out.backward(torch.ones_like(out))


if __name__ == "__main__":
    main(*sys.argv[1:])
