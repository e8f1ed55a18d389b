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


def _checked_stretch(
    start: float | Tensor, horizon: float | Tensor, intensity: Intensity
) -> reference.Stretch:
    """Plain numbers that are known to be good are not checked again as tensors."""
    horizons = checks.per_row("horizon", horizon, intensity.batch_size, intensity.device)
    if isinstance(horizon, Tensor) or not horizon >= 0:
        checks.within("horizon", horizons, 0, math.inf, "must be at least 0")
    starts = checks.per_row("start", start, intensity.batch_size, intensity.device)
    if isinstance(start, Tensor) or start != 0:
        checks.within("start", starts, 0, LARGEST, f"must be between 0 and {LARGEST:g}")
    return reference.Stretch(starts, horizons)


def _draw(
    intensity: Intensity, samples: int, stretch: reference.Stretch, seed: Tensor, backend: str
) -> tuple[Tensor, Tensor]:
    """Gaps and types, B * S of each."""
    if intensity.batch_size == 0 or samples == 0:
        nothing = torch.zeros(0, dtype=torch.int64, device=intensity.device)
        return nothing, nothing
    if isinstance(intensity, callback.Callback):
        return callback.thinning(intensity, samples, stretch, seed)
    if backend == "reference":
        return reference.thinning(intensity, samples, stretch, seed)
    return launch.thinning(backend, intensity, samples, stretch, seed)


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
    """Draws the next event of each row from its intensity, exactly.

    There is no budget of proposals and no largest gap. A draw depends on one seed taken from
    `generator`, its row and its sample, and so not on the number of threads. It has no gradient.

    Args:
        intensity: B rows of K types: one of `tppkernels.intensity`, or a subclass of its `Intensity`.
        num_samples: S, the number of independent draws for each row.
        start: a number, or `[B]`. The draw is given that no event came for this long. Gaps and
            `horizon` still count from the last event.
        horizon: a number, or `[B]`. An event that would come later does not count.
        generator: gives the seed. By default, torch's generator for the intensity's device.
        backend: None for the fastest, or "reference", "cpu" or "cuda". A `Callback`, a subclass and
            an intensity in float64 run in PyTorch.

    Returns:
        The gaps since the last event, in the intensity's dtype, and the int64 types, each `[B, S]`.
            No event before `horizon`, or ever, gives the gap `inf` and the type -1.

    Raises:
        TypeError: if an argument has the wrong type.
        ValueError: if an argument or a parameter of the intensity is out of range, or a rate is NaN.
        RuntimeError: if a named `backend` cannot run the call.

    Examples:
        At constant rates of 1 and 4, the mean gap is 1/5, and 4/5 of the events have type 1:

        >>> constant = tk.intensity.Steps(torch.zeros(1), torch.tensor([[[1.0, 4.0]]]))
        >>> gaps, types = tk.thinning(constant, num_samples=10_000)
        >>> round(gaps.mean().item(), 1), round(types.double().mean().item(), 1)
        (0.2, 0.8)
        >>> tk.thinning(constant, horizon=0)
        (tensor([[inf]]), tensor([[-1]]))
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
    batch = intensity.batch_size
    device = intensity.device
    checks.count("num_samples", num_samples, 0, 2**33 // max(batch, 4))
    stretch = _checked_stretch(start, horizon, intensity)
    is_trusted = checks.is_trusted(device)
    if not is_trusted:
        intensity.check()

    limit = None
    if not has_kernel:
        limit = f"a {type(intensity).__name__} runs in PyTorch"
        backend = backend or "reference"  # without a warning, as there is nothing faster
    elif intensity.dtype == torch.float64:
        limit = "the kernels compute in float32, and the intensity is float64"
    backend = backends.choose("thinning", backend, device, limit)

    seed_device = device if generator is None else generator.device
    seed = torch.randint(2**62, (1,), generator=generator, device=seed_device).to(device)
    gaps, types = _draw(intensity, num_samples, stretch, seed, backend)
    gaps = gaps.view(batch, num_samples).to(intensity.dtype)
    types = types.view(batch, num_samples)
    if isinstance(start, Tensor) or start != 0:
        gaps = gaps.maximum(_round_up(stretch.start, gaps.dtype)[:, None])
    was_checked_in_full = not (is_trusted or limit or isinstance(intensity, AttentionReadout))
    is_checked_later = is_trusted and backend == "cuda"
    if not (was_checked_in_full or is_checked_later):
        _refuse_nan(intensity, types)
    return gaps, types


backends.register("thinning", ("cpu", "cuda"), probe(thinning))
