"""Compares the fast back ends with the references, on the user's own device."""

import torch

from tppkernels.ops.runtime import backends
from tppkernels.ops.runtime.probes import TOLERANCES, NoVerdictError, Probe, Trial


def self_check(device: torch.device | str | None = None) -> dict[str, str]:
    """A verdict for each op, back end and dtype: "ok", "FAILED: ..." or "skipped: ..."."""
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    report = {}
    for name, op in backends.OPS.items():
        for backend in op.offered:
            where = torch.device("cpu") if backend == "cpu" else device
            if reason := backends.obstacle(backend, where):
                report[f"{name} {backend}"] = f"skipped: {reason}"
                continue
            for dtype in TOLERANCES if backend == "triton" else (torch.float32,):
                key = f"{name} {backend} {str(dtype).removeprefix('torch.')}"
                report[key] = verdict(op.probe, backend, Trial(where, dtype, full=True))
    return report


def verdict(probe: Probe, backend: str, trial: Trial) -> str:
    """Either "ok" or "FAILED: ...". A check that could not run has not passed."""
    try:
        failure = probe.failure(backend, trial)
    except (NoVerdictError, torch.OutOfMemoryError) as error:
        failure = f"the check could not run: {error}"
    return f"FAILED: {failure}" if failure else "ok"
