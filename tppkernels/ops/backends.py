"""Chooses the back end of a call, and reports what is available."""

import os
import platform
import warnings
from typing import Any

import torch

from tppkernels.ops import native

BACKENDS = ("reference", "cpu", "triton", "cuda")
# The fast back ends of each op, in order of preference.
OFFERED: dict[str, tuple[str, ...]] = {
    "hawkes_attention": ("cpu",),
    "gsm_attention": ("cpu",),
    "thinning": ("cpu",),
    "otd": ("cpu",),
    "consensus": ("cpu",),
}
_warned: set[tuple[str, str]] = set()


class BackendWarning(RuntimeWarning):
    """An op runs on its slow reference."""


def _obstacle(backend: str, device: torch.device) -> str | None:
    if device.type != "cpu":
        return f"it needs CPU tensors, not {device.type}"
    loaded = native.load("_cpu")
    return loaded if isinstance(loaded, str) else None


def choose(op: str, backend: str | None, device: torch.device, limit: str | None = None) -> str:
    """The back end for one call. `limit` says why only the reference can take these inputs."""
    source = "backend" if backend is not None else "TPPKERNELS_BACKEND"
    if backend is None:
        backend = os.environ.get(source) or None
    if backend is not None and backend not in BACKENDS:
        raise ValueError(f"{source} must be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend == "reference":
        return backend
    reasons = []
    for name in (backend,) if backend else OFFERED[op]:
        missing = None if name in OFFERED[op] else f"{op} has no such back end"
        reason = missing or limit or _obstacle(name, device)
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
    missing = {"reference": None, "cpu": _obstacle("cpu", torch.device("cpu"))}
    compiled = missing["cpu"] is None
    return {
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "platform": f"{platform.system()} {platform.machine()}",
        "compiler": native.module("_cpu").compiler if compiled else None,
        "isa": native.active_isa() if compiled else None,
        "isas": list(native.runnable_isas()),
        "threads": torch.get_num_threads(),
        "thread_pool": "torch" if native.torch_parallel_for() else "own threads",
        "forced_backend": os.environ.get("TPPKERNELS_BACKEND") or None,
        "backends": {
            name: {"available": reason is None, "reason": reason}
            for name, reason in missing.items()
        },
    }
