"""Launches csrc/thinning. The CPU and CUDA modules take the same arguments."""

import enum

import torch
from torch import Tensor

from tppkernels.ops.lag_table.knots import check_layout
from tppkernels.ops.runtime import checks, deferred
from tppkernels.ops.runtime.native import Launch
from tppkernels.ops.thinning.families import (
    ExpDecay,
    ExpLinear,
    Intensity,
    Parametric,
    SoftplusLinear,
    Steps,
)
from tppkernels.ops.thinning.readout import AttentionReadout
from tppkernels.ops.thinning.reference import Stretch


class Family(enum.IntEnum):
    """As `Family` in csrc/thinning/args.h."""

    SOFTPLUS_LINEAR = 0
    EXP_LINEAR = 1
    EXP_DECAY = 2
    SOFTPLUS_DECAY = 3
    STEPS = 4
    READOUT = 5


FAMILIES = {
    SoftplusLinear: Family.SOFTPLUS_LINEAR,
    ExpLinear: Family.EXP_LINEAR,
    ExpDecay: Family.EXP_DECAY,
    Steps: Family.STEPS,
    AttentionReadout: Family.READOUT,
}
# The fields of `ThinningArgs` that take a `Parametric`'s parameters, in order.
PARAMETER_FIELDS = ("base", "slope_or_jump", "decay")


def _add_readout(call: Launch, readout: AttentionReadout) -> None:
    batch, heads, dim = readout.q.shape
    types = readout.num_types
    table = readout.table
    check_layout(readout.coefficients[None], table.unit, table.octave_bits, False)
    _, kernels, pieces, _ = readout.coefficients.shape
    call.read("q", readout.q, torch.float32, batch, heads, dim)
    call.read("base", readout.bias, torch.float32, batch, types)
    call.read("table", readout.coefficients.contiguous(), torch.float32, heads, kernels, pieces, 4)
    call.set(heads=heads, dim=dim, kernels=kernels, pieces=pieces, scale=readout.scale)
    call.set(unit=table.unit, octave_bits=table.octave_bits, max_lag=table.max_lag)
    call.set(**{"prefix.count": 0, "prefix.share": 1})  # replaced below if there is a prefix
    for name, keys in zip(("later", "prefix"), readout.key_sets, strict=False):
        rows, count = keys.times.shape
        call.set(**{f"{name}.count": count, f"{name}.share": batch // rows})
        call.read(f"{name}.k", keys.k, torch.float32, rows, heads, count, dim)
        call.read(f"{name}.v", keys.v, torch.float32, rows, heads, count, types)
        call.read(f"{name}.times", keys.times, torch.float64, rows, count)
        call.read(f"{name}.types", keys.types, torch.int32, rows, count)
        call.read(f"{name}.lengths", keys.lengths, torch.int32, rows)


def thinning(
    backend: str, intensity: Intensity, samples: int, stretch: Stretch, seed: Tensor
) -> tuple[Tensor, Tensor]:
    """Gaps and types, [B, S]."""
    batch = intensity.batch_size
    types = intensity.num_types
    call = Launch(backend, intensity.device)
    family = FAMILIES[type(intensity)]
    if isinstance(intensity, ExpDecay) and intensity.softplus:
        family = Family.SOFTPLUS_DECAY
    call.set(family=int(family), batch=batch, samples=samples, types=types)
    call.read("seed", seed, torch.int64, 1)
    call.read("start", stretch.start[:, None], torch.float64, batch, 1)
    call.read("horizon", stretch.horizon[:, None], torch.float64, batch, 1)
    if isinstance(intensity, Parametric):
        names = PARAMETER_FIELDS[: len(intensity.parameters)]
        for name, parameter in zip(names, intensity.parameters, strict=True):
            call.read(name, parameter, torch.float32, batch, types)
    elif isinstance(intensity, Steps):
        pieces = len(intensity.knots)
        call.set(pieces=pieces)
        call.read("knots", intensity.knots, torch.float32, pieces)
        call.read("rates", intensity.rates, torch.float32, batch, pieces, types)
    elif isinstance(intensity, AttentionReadout):
        _add_readout(call, intensity)
    gaps = call.result("out_gaps", torch.float32, batch, samples)
    drawn_types = call.result("out_types", torch.int64, batch, samples)
    if backend == "cuda":
        # A roll-out's first step is checked. It asks too, so that the next can be captured.
        nan_flag = deferred.alarm(intensity.device, "an intensity became NaN during a roll-out")
        if checks.is_trusted(intensity.device):
            call.read("nan_flag", nan_flag, torch.float32, 1)
    call.run("thinning")
    return gaps, drawn_types
