"""Reports what is installed, and which back ends can run."""

import importlib.metadata
import os
import platform
from typing import Any

import torch

from tppkernels.ops.runtime import backends, native


def _version(package: str) -> str | None:
    found = next(iter(importlib.metadata.distributions(name=package)), None)
    return None if found is None else found.version


def _why_missing(backend: str) -> str | None:
    if backend == "reference":
        return None
    if backend == "cpu":
        return backends.obstacle(backend, torch.device("cpu"))
    if reason := backends.obstacle(backend, torch.device("cuda")):
        return reason
    return None if torch.cuda.device_count() else "torch sees no GPU"


def info() -> dict[str, Any]:
    """Versions, the active instruction set, and each back end with the reason if it is missing."""
    reasons = {backend: _why_missing(backend) for backend in backends.BACKENDS}
    is_compiled = reasons["cpu"] is None
    cuda = native.load("_cuda")
    return {
        "tppkernels": _version("tppkernels"),
        "triton": _version("triton"),
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "platform": f"{platform.system()} {platform.machine()}",
        "compiler": native.cpu().compiler if is_compiled else None,
        "isa": native.active_isa() if is_compiled else None,
        "isas": list(native.runnable_isas()),
        "threads": torch.get_num_threads(),
        "thread_pool": "torch" if native.torch_parallel_for() else "own threads",
        "gpus": [torch.cuda.get_device_name(n) for n in range(torch.cuda.device_count())],
        "cuda_architectures": None if isinstance(cuda, str) else cuda.architectures,
        "gpu_status": "the triton and cuda back ends have never run on a GPU; see info --check",
        "forced_backend": os.environ.get("TPPKERNELS_BACKEND") or None,
        "backends": {
            backend: {"available": reason is None, "reason": reason}
            for backend, reason in reasons.items()
        },
    }
