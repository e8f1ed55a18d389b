"""The public function `thinning`."""

import math

import torch
from torch import Tensor

from tppkernels.ops.runtime import backends, checks
from tppkernels.ops.thinning import callback, launch, reference
from tppkernels.ops.thinning.families import LARGEST, Intensity
from tppkernels.ops.thinning.probe import probe
from tppkernels.ops.thinning.readout import AttentionReadout


def _round_up(times: Tensor, dtype: torch.dtype) -> Tensor:
    """So that a gap in a narrower dtype is never before its start."""
    rounded = times.to(dtype)
    return torch.where(rounded < times, rounded.nextafter(rounded.new_tensor(math.inf)), rounded)


def _check_attributes(intensity: Intensity) -> None:
    """Of a user's subclass. The draws take the number of types from the rates."""
    for name in ("batch_size", "device", "dtype"):
        if not hasattr(intensity, name):
            raise AttributeError(
                f"{type(intensity).__name__} has no {name}: its __init__ must call "
                "super().__init__(batch_size, num_types)"
            )


def _refuse_nan(intensity: Intensity, types: Tensor) -> None:
    is_invalid = types == reference.INVALID
    if is_invalid.any():
        row = int(is_invalid.nonzero()[0, 0])
        is_readout = isinstance(intensity, AttentionReadout)
        suspects = "k, v and phi" if is_readout else "its __call__ and upper_bound"
        raise ValueError(f"the intensity of row {row} is NaN: check {suspects}")


@torch.no_grad()
def thinning(
    intensity: Intensity,
    num_samples: int = 1,
    *,
    start: float | Tensor = 0.0,
    horizon: float | Tensor = math.inf,
    generator: torch.Generator | None = None,
    backend: str | None = None,
) -> tuple[Tensor, Tensor]:
    """Exact draws of the next event: its gap and its type, each [B, S].

    There is no budget of proposals and no largest gap. No event before `horizon` (a number, or
    [B]), or ever, gives gap inf and type -1. A draw depends on one seed taken from `generator`,
    its row and its sample, and so not on the number of threads.

    Args:
        intensity: one of `tppkernels.intensity`.
        start: a number, or [B]. The draw is given that no event came for this long. Gaps and
            `horizon` still count from the last event.
        backend: None for the fastest, or "reference", "cpu" or "cuda". A `Callback` runs in PyTorch.
    """
    if not isinstance(intensity, Intensity):
        raise TypeError(
            f"intensity must come from tppkernels.intensity, got {type(intensity).__name__}"
        )
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, got {type(generator).__name__}")
    has_kernel = type(intensity) in launch.FAMILIES
    if not has_kernel:
        _check_attributes(intensity)
    batch, device = intensity.batch_size, intensity.device
    checks.count("num_samples", num_samples, 0, 2**33 // max(batch, 4))
    horizons = checks.per_row("horizon", horizon, batch, device)
    if isinstance(horizon, Tensor) or not horizon >= 0:
        checks.within("horizon", horizons, 0, math.inf, "must be at least 0")
    starts = checks.per_row("start", start, batch, device)
    starts_later = isinstance(start, Tensor) or start != 0
    if starts_later:
        checks.within("start", starts, 0, LARGEST, f"must be between 0 and {LARGEST:g}")
    stretch = reference.Stretch(starts, horizons)
    if not checks.is_trusted(device):
        intensity.check()
    limit = None
    if not has_kernel:
        limit, backend = f"a {type(intensity).__name__} runs in PyTorch", backend or "reference"
    elif intensity.dtype == torch.float64:
        limit = "the kernels compute in float32, and the intensity is float64"
    backend = backends.choose("thinning", backend, device, limit)
    source = device if generator is None else generator.device
    seed = torch.randint(2**62, (1,), generator=generator, device=source).to(device)

    shape = (batch, num_samples)
    if not batch * num_samples:
        gaps = types = torch.zeros(shape, dtype=torch.int64, device=device)
    elif isinstance(intensity, callback.Callback):
        gaps, types = callback.thinning(intensity, num_samples, stretch, seed)
    elif backend == "reference":
        gaps, types = reference.thinning(intensity, num_samples, stretch, seed)
    else:
        gaps, types = launch.thinning(backend, intensity, num_samples, stretch, seed)
    gaps, types = gaps.view(shape).to(intensity.dtype), types.view(shape)
    if starts_later:
        gaps = gaps.maximum(_round_up(starts, gaps.dtype)[:, None])
    # The other families are checked in full beforehand.
    if limit or isinstance(intensity, AttentionReadout):
        _refuse_nan(intensity, types)
    return gaps, types


backends.register("thinning", ("cpu", "cuda"), probe(thinning))
