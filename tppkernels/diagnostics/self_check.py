"""Compares the fast back ends with the references, on the user's own device."""

import torch

from tppkernels.ops.runtime import backends, precision
from tppkernels.ops.runtime.probes import TOLERANCES, NoVerdictError, Probe, Trial


def self_check(device: torch.device | str | None = None) -> dict[str, str]:
    """Compares each fast back end of each op with its reference, on small inputs.

    It leaves the random state and torch's settings alone. `tppkernels info --check` prints it.

    Args:
        device: where the GPU back ends are tried. By default, CUDA if there is one. The `cpu` back
            end is always tried on the CPU.

    Returns:
        A verdict for each op, back end and dtype, under a key such as "otd cpu float32".
            It is "ok", "FAILED: ..." or "skipped: ...". A back end that cannot run has no dtype.

    Examples:
        >>> verdicts = tk.self_check("cpu")
        >>> [name for name, verdict in verdicts.items() if verdict.startswith("FAILED")]
        []
    """
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    report = {}
    for name, op in backends.OPS.items():
        for backend in op.offered:
            trial_device = torch.device("cpu") if backend == "cpu" else device
            if reason := backends.obstacle(backend, trial_device):
                report[f"{name} {backend}"] = f"skipped: {reason}"
                continue
            dtypes = list(TOLERANCES) if backend == "triton" else [torch.float32]
            for dtype in dtypes:
                key = f"{name} {backend} {dtype_name(dtype)}"
                if precision.is_wrong_in_interpreter(dtype):
                    report[key] = "skipped: Triton's interpreter multiplies bfloat16 wrongly"
                    continue
                report[key] = verdict(op.probe, backend, Trial(trial_device, dtype, full=True))
    return report


def verdict(probe: Probe, backend: str, trial: Trial) -> str:
    """Either "ok" or "FAILED: ...". A check that could not run has not passed."""
    try:
        failure = probe.failure(backend, trial)
    except (NoVerdictError, torch.OutOfMemoryError) as error:
        failure = f"the check could not run: {error}"
    return f"FAILED: {failure}" if failure else "ok"


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
