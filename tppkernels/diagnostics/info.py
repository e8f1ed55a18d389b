"""Reports what is installed, and which back ends can run."""

import importlib.metadata
import os
import platform
from typing import NotRequired, TypedDict

import torch

from tppkernels.ops.runtime import backends, native
from tppkernels.ops.runtime.version import VERSION


class BackendStatus(TypedDict):
    available: bool
    reason: str | None  # why it is not


class Info(TypedDict):
    tppkernels: str
    triton: str | None
    python: str
    torch: str
    platform: str
    compiler: str | None
    isa: str | None
    isas: list[str]
    threads: int
    thread_pool: str
    gpus: list[str]
    cuda_architectures: str | None
    gpu_status: str
    forced_backend: str | None
    backends: dict[str, BackendStatus]
    checks: NotRequired[dict[str, str]]  # `tppkernels info --check` adds those of `self_check`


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


def _status(backend: str) -> BackendStatus:
    reason = _why_missing(backend)
    return BackendStatus(available=reason is None, reason=reason)


def info() -> Info:
    """Reports the versions, the active instruction set, and which back ends can run.

    `tppkernels info` prints it.

    Returns:
        A dictionary that `json.dumps` takes. "backends" says of each back end whether it is
            "available", and the "reason" if it is not. "isa" is the instruction set in use, and
            "isas" are all that this CPU can run. The rest is versions, threads and GPUs.

    Raises:
        ValueError: if `TPPKERNELS_ISA` names an instruction set that cannot run here.

    Examples:
        >>> backends = tk.info()["backends"]
        >>> list(backends)
        ['reference', 'cpu', 'triton', 'cuda']
        >>> backends["reference"]
        {'available': True, 'reason': None}
    """
    is_compiled = _why_missing("cpu") is None
    cuda = native.load("_cuda")
    return Info(
        tppkernels=VERSION,
        triton=_version("triton"),
        python=platform.python_version(),
        torch=str(torch.__version__),
        platform=f"{platform.system()} {platform.machine()}",
        compiler=native.cpu().compiler if is_compiled else None,
        isa=native.active_isa() if is_compiled else None,
        isas=list(native.runnable_isas()),
        threads=torch.get_num_threads(),
        thread_pool="torch" if native.torch_parallel_for() else "own threads",
        gpus=[torch.cuda.get_device_name(n) for n in range(torch.cuda.device_count())],
        cuda_architectures=None if isinstance(cuda, str) else cuda.architectures,
        gpu_status="the triton and cuda back ends have run in part, on an H100 alone; see info --check",
        forced_backend=os.environ.get("TPPKERNELS_BACKEND") or None,
        backends={backend: _status(backend) for backend in backends.BACKENDS},
    )
