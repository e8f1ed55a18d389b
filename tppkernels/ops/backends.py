"""Chooses the back end of a call, and reports what is available."""

import importlib.metadata
import importlib.util
import os
import platform
import warnings
from typing import Any

import torch

from tppkernels.ops import native

BACKENDS = ("reference", "cpu", "triton", "cuda")
# The fast back ends of each op, in order of preference.
OFFERED: dict[str, tuple[str, ...]] = {
    "hawkes_attention": ("cpu", "triton"),
    "gsm_attention": ("cpu", "triton"),
    "thinning": ("cpu", "cuda"),
    "otd": ("cpu", "cuda"),
    "consensus": ("cpu",),
}
TRITON_MAX_DIM = 128
_warned: set[tuple[str, str]] = set()
_verdicts: dict[tuple[str, str, torch.device, torch.dtype], str | None] = {}


class BackendWarning(RuntimeWarning):
    """An op runs on its slow reference."""


def obstacle(backend: str, device: torch.device) -> str | None:
    """Why a fast back end cannot serve tensors on `device`, if it cannot."""
    if backend == "triton":
        if importlib.util.find_spec("triton") is None:
            return "Triton is not installed; it comes with CUDA builds of torch"
        needs = (
            "cpu" if os.environ.get("TRITON_INTERPRET") == "1" and device.type == "cpu" else "cuda"
        )
    else:
        if isinstance(loaded := native.load(f"_{backend}"), str):
            return loaded
        needs = (
            "cpu"
            if os.environ.get("TPPKERNELS_SIMULATE_CUDA") == "1" and device.type == "cpu"
            else backend
        )
    return None if device.type == needs else f"it needs {needs} tensors, not {device.type}"


def _guard(op: str, backend: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """The GPU kernels have never run on hardware, so each must first match the reference here."""
    key = (op, backend, device, dtype)
    if backend != "cpu" and key not in _verdicts:
        from tppkernels.ops import selfcheck  # it calls the ops, which import this module

        failure = selfcheck.failure(*key)
        _verdicts[key] = failure and f"it failed its first check on {device}: {failure}"
    return _verdicts.get(key)


def choose(
    op: str,
    backend: str | None,
    device: torch.device,
    limit: str | None = None,
    dtype: torch.dtype = torch.float32,
    wide: bool = False,
) -> str:
    """The back end for one call.

    `limit` says why only the reference can take these inputs; `wide`, that Triton's tiles cannot.
    """
    source = "backend" if backend is not None else "TPPKERNELS_BACKEND"
    if backend is None:
        backend = os.environ.get(source) or None
        if backend in BACKENDS[1:] and backend not in OFFERED[op]:
            backend = None  # a variable speaks for all ops, and none has every back end
    if backend is not None and backend not in BACKENDS:
        raise ValueError(f"{source} must be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend == "reference":
        return backend
    reasons = []
    for name in (backend,) if backend else OFFERED[op]:
        missing = None if name in OFFERED[op] else f"{op} has no such back end"
        too_wide = (
            f"it takes heads of up to {TRITON_MAX_DIM} channels"
            if wide and name == "triton"
            else None
        )
        reason = missing or limit or obstacle(name, device) or too_wide
        reason = reason or (None if backend else _guard(op, name, device, dtype))
        if reason is None:
            return name
        reasons.append(f"{name}: {reason}")
    why = limit if limit and not backend else "; ".join(reasons)
    if backend:
        raise RuntimeError(f"{source}={backend!r} cannot run {op} ({why})")
    if (op, why) not in _warned:
        _warned.add((op, why))
        warnings.warn(f"{op} runs on the slow reference ({why})", BackendWarning, stacklevel=3)
    return "reference"


# What torch.compiler.assume_constant_result sets, without its two-second import of the compiler.
choose._dynamo_marked_constant = True  # type: ignore[attr-defined]


def info() -> dict[str, Any]:
    """Versions, the active instruction set, and each back end with the reason if it is missing."""
    gpus = [torch.cuda.get_device_name(n) for n in range(torch.cuda.device_count())]
    missing = {"reference": None, "cpu": obstacle("cpu", torch.device("cpu"))}
    for name in BACKENDS[2:]:
        missing[name] = obstacle(name, torch.device("cuda")) or (
            None if gpus else "torch sees no GPU"
        )
    compiled, cuda = missing["cpu"] is None, native.load("_cuda")
    versions = {
        name: next((d.version for d in importlib.metadata.distributions(name=name)), None)
        for name in ("tppkernels", "triton")
    }
    return {
        **versions,
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "platform": f"{platform.system()} {platform.machine()}",
        "compiler": native.module("_cpu").compiler if compiled else None,
        "isa": native.active_isa() if compiled else None,
        "isas": list(native.runnable_isas()),
        "threads": torch.get_num_threads(),
        "thread_pool": "torch" if native.torch_parallel_for() else "own threads",
        "gpus": gpus,
        "cuda_architectures": None if isinstance(cuda, str) else cuda.architectures,
        "gpu_status": "the triton and cuda back ends have never run on a GPU; see info --check",
        "forced_backend": os.environ.get("TPPKERNELS_BACKEND") or None,
        "backends": {
            name: {"available": reason is None, "reason": reason}
            for name, reason in missing.items()
        },
    }
