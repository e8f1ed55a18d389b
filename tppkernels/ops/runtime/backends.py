"""Chooses the back end of a call."""

import importlib.util
from collections.abc import Hashable
from typing import NamedTuple

import torch

from tppkernels.ops.runtime import deferred, environment, modes, native
from tppkernels.ops.runtime.probes import TOLERANCES, NoVerdictError, Probe, Trial
from tppkernels.ops.runtime.warn import warn

BACKENDS = ("reference", "cpu", "triton", "cuda")
WIDTHS = (16, 32, 64, 128)  # of the tiles, to which Triton pads a head
TRITON_MAX_DIM = WIDTHS[-1]


class BackendWarning(RuntimeWarning):
    """An op runs on its slow PyTorch reference, because no kernel can take the call.

    The message gives the reason, such as float64 inputs or a missing compiled module. It comes once
    for each op and reason. `backend="reference"` asks for the reference, without a warning.
    It also comes if one tile of a GPU kernel fails its check, and another is used, or if a
    job's CUDA graph fails its own, and the job goes on without graphs.

    Examples:
        The kernels of `thinning` compute in float32. To accept the reference for float64:

        >>> import warnings
        >>> in_float64 = tk.intensity.ExpLinear(torch.zeros(1, 1, dtype=torch.float64), 0.0)
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", tk.BackendWarning)
        ...     gaps, types = tk.thinning(in_float64)
        >>> gaps.dtype
        torch.float64
    """


class Op(NamedTuple):
    offered: tuple[str, ...]  # its fast back ends, in order of preference
    probe: Probe
    dtypes: tuple[torch.dtype, ...]  # for which Triton compiles it


class FirstUse(NamedTuple):
    """The calls that share one first check."""

    op: str
    backend: str
    trial: Trial
    is_deterministic: bool  # under which a back end may run other code

    @classmethod
    def of(cls, op: str, backend: str, trial: Trial) -> "FirstUse":
        return cls(op, backend, trial, torch.are_deterministic_algorithms_enabled())


OPS: dict[str, Op] = {}
_warned: set[tuple[str, str]] = set()
_first_failures: dict[FirstUse, str | None] = {}


def register(
    op: str,
    offered: tuple[str, ...],
    probe: Probe,
    dtypes: tuple[torch.dtype, ...] = tuple(TOLERANCES),
) -> None:
    OPS[op] = Op(offered, probe, dtypes)


def obstacle(backend: str, device: torch.device) -> str | None:
    """Why a fast back end cannot take tensors on `device`. None if it can."""
    if backend == "triton":
        if importlib.util.find_spec("triton") is None:
            return "Triton is not installed; it comes with CUDA builds of torch"
    elif isinstance(module_or_reason := native.load(f"_{backend}"), str):
        return module_or_reason
    if backend == "cpu":
        return None if device.type == "cpu" else f"it needs cpu tensors, not {device.type}"
    simulation = "TRITON_INTERPRET" if backend == "triton" else "TPPKERNELS_SIMULATE_CUDA"
    if device.type == "cuda" or (device.type == "cpu" and environment.get(simulation) == "1"):
        return None
    return f"it needs cuda tensors, not {device.type}"


def has_passed(use: FirstUse) -> bool:
    """Whether its check was made, and found nothing wrong."""
    return use in _first_failures and _first_failures[use] is None


def first_failure(use: FirstUse) -> str | None:
    """The GPU kernels have run on few cards and compilers, so each must first match the reference.

    Only a verdict on the kernel is remembered. Without one, the next call checks again. Running out
    of memory raises, since the reference needs more of it than the kernel does.
    """
    op, backend, trial, _ = use
    if use in _first_failures:
        return _first_failures[use]
    if deferred.is_capturing(trial.device):
        return "its first check cannot run while a CUDA graph is captured; call it once before"
    try:
        failure = OPS[op].probe.failure(backend, trial)
    except NoVerdictError as error:
        return f"its first check could not run on {trial.device}, and will be tried again: {error}"
    if failure:
        failure = f"it failed its first check on {trial.device}: {failure}"
    _first_failures[use] = failure
    return failure


def width_of(dim: int) -> int:
    """The width of the tile for heads of `dim` channels, as the plain int that `choose` needs.

    A compiled size is symbolic until it is branched on.
    """
    for width in WIDTHS:
        if dim <= width:
            return width
    return 2 * TRITON_MAX_DIM


def width_for(q: torch.Tensor, v: torch.Tensor, added_channels: int = 0) -> int:
    """`width_of` an attention's heads. A call and its loops find their first check by it."""
    return width_of(max(q.shape[3] + added_channels, v.shape[3]))


def _refusal(op: str, backend: str, device: torch.device, width: int) -> str | None:
    """Why a fast back end cannot run this call. None if it can."""
    if backend not in OPS[op].offered:
        return f"{op} has no such back end"
    if reason := obstacle(backend, device):
        return reason
    if width > TRITON_MAX_DIM and backend == "triton":
        return f"it takes heads of up to {TRITON_MAX_DIM} channels"
    return None


def has_cpu_kernel_for(x: torch.Tensor) -> bool:
    """Whether a CPU kernel may stand in for PyTorch's own layers on `x`."""
    return (
        modes.is_eager(x)
        and x.is_cpu
        and x.dtype is torch.float32
        and x.numel() > 0
        and bool(native.runnable_isas())
        and not torch.is_autocast_enabled("cpu")
        and environment.get("TPPKERNELS_BACKEND") != "reference"
    )


def may_use(
    op: str,
    backend: str,
    device: torch.device,
    kind: Hashable = None,
    instead: str = "the slow reference",
) -> bool:
    """For a GPU kernel that an op can do without, such as one that only prepares another op.

    It warns if the first check stands in the way, and not if the back end is missing.
    """
    if environment.get("TPPKERNELS_BACKEND") == "reference" or obstacle(backend, device):
        return False
    trial = Trial(device, torch.float32, kind=kind)
    if failure := first_failure(FirstUse.of(op, backend, trial)):
        warn_once(op, f"runs on {instead} ({backend}: {failure})")
    return failure is None


def warn_once(op: str, complaint: str) -> None:
    if (op, complaint) not in _warned:
        _warned.add((op, complaint))
        warn(f"{op} {complaint}", BackendWarning)


def warn_of_reference(op: str, reason: str) -> None:
    """Warns once for each op and reason."""
    warn_once(op, f"runs on the slow reference ({reason})")


@modes.constant
def choose(
    op: str,
    backend: str | None,
    device: torch.device,
    limit: str | None = None,
    dtype: torch.dtype = torch.float32,
    width: int = WIDTHS[0],
    kind: str | None = None,
) -> str:
    """The back end for one call.

    `limit` says why only the reference can take these inputs. `width` is from `width_of`.
    `kind` is as in `Trial`.
    """
    source = "backend"
    if backend is None:
        source = "TPPKERNELS_BACKEND"
        backend = environment.get(source)
        if backend in BACKENDS[1:] and backend not in OPS[op].offered:
            backend = None  # the variable applies to all ops, and none has every back end
    if backend is not None and backend not in BACKENDS:
        raise ValueError(f"{source} must be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend == "reference":
        return backend
    if backend is None:
        is_cpu_first = OPS[op].offered[0] == "cpu" and limit is None
        if is_cpu_first and obstacle("cpu", device) is None:  # which needs no first check
            return "cpu"
        return _fastest(op, Trial(device, dtype, width=width, kind=kind), limit)
    if reason := limit or _refusal(op, backend, device, width):
        raise RuntimeError(f"{source}={backend!r} cannot run {op} ({backend}: {reason})")
    return backend


def _fastest(op: str, trial: Trial, limit: str | None) -> str:
    if limit:
        warn_of_reference(op, limit)
        return "reference"
    reasons = []
    for backend in OPS[op].offered:
        reason = _refusal(op, backend, trial.device, trial.width)
        if reason is None and backend != "cpu":
            reason = first_failure(FirstUse.of(op, backend, trial))
        if reason is None:
            return backend
        reasons.append(f"{backend}: {reason}")
    name = op if trial.kind is None else f"{op} for {trial.kind!r} attention"
    warn_of_reference(name, "; ".join(reasons))
    return "reference"
