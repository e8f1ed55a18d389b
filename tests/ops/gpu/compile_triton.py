"""Compiles the Triton kernels ahead of time, for a GPU that need not be there.

The real launchers run, and choose their tiles as they would on that GPU. Run it without
TRITON_INTERPRET. It prints a line of JSON for each kernel that was chosen:

    python -m tests.ops.gpu.compile_triton sm_80,float16,64,hawkes gfx942,float32,16,product
"""

import collections
import json
import sys
from typing import NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import make_backend
from triton.runtime.errors import OutOfResources
from triton.runtime.jit import create_function_from_signature

import tppkernels as tk
from tests.ops.gpu import machine_code
from tppkernels.ops.decoding import rules
from tppkernels.ops.decoding.decoder import Decoder
from tppkernels.ops.decoding.state import MarkedKeys
from tppkernels.ops.runtime import backends
from tppkernels.ops.runtime.probes import Trial
from tppkernels.ops.triton_loops import hardware, programs, tuning

# The most that one program may have, in KiB.
SHARED_MEMORY = {"sm_75": 64, "sm_80": 163, "sm_89": 99, "sm_90": 227, "gfx942": 64}
POLICIES = ("hawkes", "three", "product", "bias", "softmax", "silu", "positions")
LENGTH = 101
WARP = 32


class Variant(NamedTuple):
    """`use` is one of:

    plain          causal, forward and backward
    forward        the same, forward alone
    heavy          with dropout, signed lags, grouped heads, and 16 components
    deterministic  plain, in deterministic mode and with one type
    ones           forward, with every integer 1 that can be. Triton makes constants of those
    long           plain, at a length at which tiles are far
    learned        long, with a table that is learned directly, so that inner tiles are near
    decode         one query a row, and a roll-out step for one future and for many
    """

    gpu: str
    dtype: str
    dim: int
    policy: str
    use: str = "plain"

    @classmethod
    def parse(cls, text):
        gpu, dtype, dim, *rest = text.split(",")
        return cls(gpu, dtype, int(dim), *rest)

    def __str__(self):
        return ",".join(map(str, self))


class Kernel(NamedTuple):
    name: str
    tile: tuning.Tile | None  # None for a kernel that is no loop
    shared_bytes: int
    n_spills: int  # registers. The name is that of Triton's compiled kernels
    has_tensor_cores: bool
    vector_atomics: int  # of our own assembly, in one thread's code
    instructions: tuple[int, ...] | None  # as `machine_code.instructions_by_loop`, on NVIDIA


def _suits_triton_3_6(argument):
    """See the top of tiles.py. Triton might not notice."""
    if not (isinstance(argument, tuple) and any(isinstance(x, tuple) for x in argument)):
        return True
    has_only_tuples = all(x is None or isinstance(x, tuple) for x in argument)
    ends_in_a_constant = isinstance(argument[-1], triton.language.constexpr)
    return (has_only_tuples or ends_in_a_constant) and all(map(_suits_triton_3_6, argument))


class _Driver(NamedTuple):
    """All that Triton asks of a driver while it compiles. It keeps its kernels by device."""

    gpu: str

    def get_current_device(self):
        return self.gpu

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        if self.gpu.startswith("gfx"):
            return GPUTarget("hip", self.gpu, 64)
        return GPUTarget("cuda", int(self.gpu[3:]), WARP)


def hardware_of(gpu):
    return hardware.AMD if gpu.startswith("gfx") else hardware.nvidia(int(gpu[3:-1]))


def _compiled(kernel, arguments, gpu):
    """By the steps of a real launch, which will therefore find this kernel in Triton's cache."""
    assert all(map(_suits_triton_3_6, arguments.values()))
    triton.runtime.driver.set_active(_Driver(gpu))
    return kernel.warmup(grid=(1,), **arguments)


def describe(kernel, arguments, gpu):
    compiled = _compiled(kernel, arguments, gpu)
    shared = compiled.metadata.shared
    if shared > 1024 * SHARED_MEMORY[gpu]:
        raise OutOfResources(shared, 1024 * SHARED_MEMORY[gpu], "shared memory")
    tile = None
    if "ROWS" in arguments:
        names = ("ROWS", "COLUMNS", "num_warps", "num_stages")
        extras = arguments.get("maxnreg"), arguments.get("INNER_COLUMNS", 0)
        tile = tuning.Tile(*(arguments[name] for name in names), *extras)
    name = kernel.__name__
    if gpu.startswith("gfx"):
        code = compiled.asm["amdgcn"]
        return Kernel(name, tile, shared, machine_code.amd_spills(code), "v_mfma" in code, 0, None)
    cubin = compiled.asm["cubin"]
    instructions = machine_code.instructions_by_loop(cubin)
    spills = machine_code.spills(cubin)
    ptx = compiled.asm["ptx"]
    return Kernel(name, tile, shared, spills, "mma" in ptx, ptx.count("@is_due red."), instructions)


def _attend(variant, q, k, **options):
    length = k.shape[2]
    times = torch.arange(float(length)).expand(2, -1)
    types = times.long() % 3
    policy = variant.policy
    options["backend"] = "triton"
    if policy in ("product", "bias"):
        spectrum = torch.ones(3, 2, length, 16 if variant.use == "heavy" else 4)
        if "query_times" in options:
            names = ("query_frequency", "query_lengthscale", "query_weight")
            options |= dict(zip(names, spectrum[:, :, :1], strict=True))
        return tk.gsm_attention(q, k, k, times, *spectrum, mode=policy, **options)
    phi = tk.LagKernel(3, 2)
    if variant.use in ("deterministic", "ones"):
        phi = tk.LagKernel(1, 1)
        types = torch.zeros_like(types)
    if variant.use == "learned":
        phi = tk.LagTable(
            torch.ones(1, 2, 3, 80, 4, requires_grad=True), 1023.0, 1.0, 3, False, None
        )
    if policy == "positions":
        options |= {"periods": (1, 7), "amplitudes": torch.ones(2, 2, 4, 2)}
        table = torch.ones(2, 1 if variant.use == "ones" else 257, requires_grad=True)
        return tk.lag_bias_attention(q, k, k, times, types, phi, position_bias=table, **options)
    if policy in ("softmax", "silu"):
        return tk.lag_bias_attention(q, k, k, times, types, phi, activation=policy, **options)
    if "query_times" in options:
        options["query_types"] = types[:, :1]
    key_phi = phi if policy == "three" else None
    return tk.hawkes_attention(q, k, k, times, types, phi, key_phi=key_phi, **options)


def _decode(variant, k):
    _attend(variant, k[:, :, :1], k, query_times=torch.full((2, 1), 200.0))
    phis = dict.fromkeys("qkv" if variant.policy == "three" else "q", tk.LagKernel(3, 2))
    table = rules.table_ahead(phis, k.device)
    marks = torch.zeros(2, LENGTH, dtype=torch.int64)
    rule = rules.hawkes_rule(table, 2)
    if variant.policy in ("softmax", "silu"):
        rule = rules.lag_bias_rule(table, 2, variant.policy == "silu")
    if variant.policy in ("product", "bias"):
        rule = rules.gsm_rule(variant.policy == "bias")
        marks = torch.ones(2, LENGTH, 12)
    history = MarkedKeys(k, k, torch.zeros(2, LENGTH, dtype=torch.float64), marks)
    for samples in (1, 100):
        decoder = Decoder(rule, history, torch.tensor([5, 9]), samples, 3, None, "triton")
        q = k[:, :, :samples]
        new = MarkedKeys(q, q, history.times[:, :samples], marks[:, :samples])
        decoder.step(q, new, torch.tensor(0))


def _run(variant):
    length = tuning.LONG if variant.use in ("long", "learned") else LENGTH
    q = torch.randn(2, 2, length, variant.dim, dtype=getattr(torch, variant.dtype))
    if variant.use == "decode":
        with torch.no_grad():
            return _decode(variant, q)
    q.requires_grad_()
    if variant.use == "heavy":
        out = _attend(variant, q, q[:, :1], causal=False, dropout_p=0.1)
    else:
        dropout_p = 2**-24 if variant.use == "ones" else 0.0
        out = _attend(variant, q, q, causal=True, dropout_p=dropout_p)
    if variant.use not in ("forward", "ones"):
        out.backward(torch.ones_like(out))


def kernels_run_by(call, gpu):
    """Without the trials of tiles that came before."""
    launched = []

    def run_programs(kernel, count, device, **arguments):
        launched.append(describe(kernel, arguments, gpu))
        return launched[-1]

    with (
        mock.patch.object(backends, "obstacle", lambda *_: None),
        mock.patch.object(hardware, "of", lambda device: hardware_of(gpu)),
        mock.patch.object(tuning, "_chosen_tiles", {}),
        mock.patch.object(programs, "run", run_programs),
    ):
        call()
        launched.clear()
        call()
    return list(dict.fromkeys(launched))


def kernels_of(variant):
    torch.use_deterministic_algorithms(variant.use == "deterministic")
    return kernels_run_by(lambda: _run(variant), variant.gpu)


def variants_over_lengths():
    """How often each kernel would be compiled for batches of many lengths, and for decoding's check."""
    backend = make_backend(GPUTarget("cuda", 80, WARP))
    seen = collections.defaultdict(set)

    def run_programs(kernel, count, device, **arguments):
        bind = create_function_from_signature(kernel.signature, kernel.params, backend)
        _, specialisation, _ = bind(**arguments)
        seen[kernel.__name__].add(str(specialisation))

    layer = tk.HawkesAttention(32, 2, 1, backend="triton")
    with (
        mock.patch.object(backends, "obstacle", lambda *_: None),
        mock.patch.object(programs, "run", run_programs),
    ):
        for length in range(17, 80):
            layer(torch.randn(2, length, 32), torch.rand(2, length).cumsum(1)).sum().backward()
        trial = Trial(torch.device("cpu"), torch.float32, kind="hawkes")
        for case in backends.OPS["decoding"].probe.cases(trial):
            case("triton")
    return {name: len(variants) for name, variants in seen.items()}


def main(*texts):
    if texts == ("--lengths",):
        print(json.dumps(variants_over_lengths()))
        return
    for text in texts:
        for kernel in kernels_of(Variant.parse(text)):
            print(json.dumps({"variant": text, **kernel._asdict()}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
