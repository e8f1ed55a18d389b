"""Compares the fast back ends with the references, on the user's own device."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from tppkernels.diagnostics import workers
from tppkernels.ops.runtime import backends, isolation, precision
from tppkernels.ops.runtime.probes import NoVerdictError, Probe, Trial


class _Check(NamedTuple):
    op: str
    backend: str
    trial: Trial
    obstacle: str | None = None  # to the back end, whatever the dtype

    @property
    def name(self) -> str:
        if self.obstacle:
            return f"{self.op} {self.backend}"
        return f"{self.op} {self.backend} {dtype_name(self.trial.dtype)}"

    @property
    def compiles(self) -> bool:
        return self.backend == "triton" and not self.obstacle

    def verdict(self) -> str:
        if self.obstacle:
            return f"skipped: {self.obstacle}"
        if precision.is_wrong_in_interpreter(self.trial.dtype):
            return "skipped: Triton's interpreter multiplies bfloat16 wrongly"
        return verdict(backends.OPS[self.op].probe, self.backend, self.trial)


def self_check(
    device: torch.device | str | None = None,
    *,
    on_verdict: Callable[[str, str], None] | None = None,
    on_compile: workers.OnProgress | None = None,
) -> dict[str, str]:
    """Compares each fast back end of each op with its reference, on small inputs.

    It leaves the random state and torch's settings alone. `tppkernels info --check` prints it.
    On a GPU, it first compiles the kernels in several processes.

    Args:
        device: where the GPU back ends are tried. By default, CUDA if there is one. The `cpu` back
            end is always tried on the CPU.
        on_verdict: called with each key and its verdict, as soon as that is known.
        on_compile: called as compiling goes on, from another thread. Its argument has the `kernels`
            compiled so far, and how many pieces of work are `done`, of a `total`.

    Returns:
        A verdict for each op, back end and dtype, under a key such as "otd cpu float32".
            It is "ok", "FAILED: ..." or "skipped: ...". A back end that cannot run has no dtype.

    Examples:
        >>> verdicts = tk.self_check("cpu")
        >>> [name for name, verdict in verdicts.items() if verdict.startswith("FAILED")]
        []
    """
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    checks = list(_checks(device))
    work = [check.verdict for check in checks if check.compiles]
    workers.compile_ahead(work, device, on_compile)
    report = {}
    for check in checks:
        report[check.name] = check.verdict()
        if on_verdict is not None:
            on_verdict(check.name, report[check.name])
    return report


def _checks(device: torch.device) -> Iterator[_Check]:
    for name, op in backends.OPS.items():
        for backend in op.offered:
            trial_device = torch.device("cpu") if backend == "cpu" else isolation.with_index(device)
            obstacle = backends.obstacle(backend, trial_device)
            dtypes = op.dtypes if backend == "triton" and not obstacle else (torch.float32,)
            for dtype in dtypes:
                yield _Check(name, backend, Trial(trial_device, dtype, full=True), obstacle)


def verdict(probe: Probe, backend: str, trial: Trial) -> str:
    """Either "ok" or "FAILED: ...". A check that could not run has not passed."""
    try:
        failure = probe.failure(backend, trial)
    except (NoVerdictError, torch.OutOfMemoryError) as error:
        failure = f"the check could not run: {error}"
    return f"FAILED: {failure}" if failure else "ok"


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
