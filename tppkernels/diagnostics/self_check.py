"""Compares the fast back ends with the references, on the user's own device."""

import torch

from tppkernels.ops.runtime import backends
from tppkernels.ops.runtime.probes import TOLERANCES, Trial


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
                failure = op.probe.failure(backend, Trial(where, dtype, full=True))
                key = f"{name} {backend} {str(dtype).removeprefix('torch.')}"
                report[key] = f"FAILED: {failure}" if failure else "ok"
    return report
