"""Checks each op against its reference on the user's own device, and then times it."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypedDict

import torch

from tppkernels.diagnostics import timing, workers
from tppkernels.diagnostics.info import info
from tppkernels.diagnostics.self_check import dtype_name, verdict
from tppkernels.diagnostics.workloads import WORKLOADS, Sizes, Workload
from tppkernels.ops.runtime import backends, environment, isolation, precision
from tppkernels.ops.runtime.probes import Case, Draws, Trial, describe

CPU_SIZES = Sizes(batch=1, length=512, intensities=4096, pairs=2048, groups=8)
GPU_SIZES = Sizes(batch=32, length=1024, intensities=65536, pairs=32768, groups=8)
# The keys of `info` that a report repeats.
_INFO_KEYS = ("tppkernels", "torch", "triton", "python", "platform", "compiler", "isa", "threads")


class Timing(TypedDict):
    stage: str  # "forward" or "forward+backward"
    ms: float
    baseline: str | None  # "SDPA" or "reference"; None where the reference itself is timed
    baseline_ms: float | None


class Result(TypedDict):
    op: str
    dtype: str
    backend: str
    check: str  # "ok", "FAILED: ..." or "skipped: ..."
    size: str | None  # None if nothing was timed
    timings: list[Timing]


class Report(TypedDict):
    setup: dict[str, object]
    results: list[Result]
    ok: bool


class _Choice(NamedTuple):
    backend: str
    reason: str | None = None  # why it is the reference


class _Row(NamedTuple):
    """One op in one dtype."""

    op: str
    trial: Trial
    sizes: Sizes


def bench(
    device: torch.device | str | None = None,
    *,
    on_start: Callable[[str], None] | None = None,
    on_result: Callable[[Result], None] | None = None,
    on_compile: workers.OnProgress | None = None,
) -> Report:
    """Checks each op against its reference, and times those that pass.

    The attentions are timed beside causal SDPA, and the other ops beside their references. On a
    GPU, the attentions also run in half precision, and the kernels are first compiled in several
    processes. An op that fails does not stop the others.

    Args:
        device: where the ops run. By default, CUDA if there is one.
        on_start: called with a name such as "otd float32" before each is checked.
        on_result: called with each item of "results", as soon as it is known.
        on_compile: as in `self_check`.

    Returns:
        A dictionary that `json.dumps` takes. "setup" has the versions and the device, and "ok" says
            that no op failed. "results" has an item for each "op" and "dtype", with its "backend",
            the verdict of its "check", the "size" that was timed, and its "timings". A timing has a
            "stage", its median "ms", a "baseline" and the "baseline_ms".

    Raises:
        ValueError: if `device` cannot be used.

    Examples:
        >>> report = tk.bench("cpu")  # doctest: +SKIP
        >>> report["ok"], report["results"][0]["op"]  # doctest: +SKIP
        (True, 'hawkes_attention')
    """
    device = _checked_device(device)
    sizes = CPU_SIZES if device.type == "cpu" else GPU_SIZES
    rows = [
        _Row(op, Trial(device, dtype), sizes)
        for op in _ops_on(device)
        for dtype in _dtypes(op, device)
    ]
    on_triton = [row for row in rows if _choose(row.op, device).backend == "triton"]
    work = [functools.partial(part, row) for part in (_run_once, _check) for row in on_triton]
    workers.compile_ahead(work, device, on_compile)
    results = []
    with torch.inference_mode(False), torch.autocast(device.type, enabled=False):
        for row in rows:
            if on_start is not None:
                on_start(f"{row.op} {dtype_name(row.trial.dtype)}")
            results.append(_result(row))
            if on_result is not None:
                on_result(results[-1])
    has_failed = any(result["check"].startswith("FAILED") for result in results)
    return Report(setup=setup_of(device), results=results, ok=not has_failed)


def _checked_device(device: torch.device | str | None) -> torch.device:
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()  # times are float64
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"`device={str(device)!r}` cannot be used: {cause}") from None
    return isolation.with_index(torch.device(device))


def setup_of(device: torch.device) -> dict[str, object]:
    """The versions, the device and the settings that a time depends on."""
    installed: Mapping[str, object] = info()
    setup = {key: installed[key] for key in _INFO_KEYS}
    setup.update(device=str(device))
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        setup.update(
            gpu=gpu.name,
            capability=f"{gpu.major}.{gpu.minor}",
            cuda=torch.version.cuda,
            hip=torch.version.hip,
        )
    rounded = [name for name in precision.OPERATIONS if precision.rounds(device, name)]
    setup.update(
        tf32=bool(rounded),
        tf32_operations=rounded,
        deterministic=torch.are_deterministic_algorithms_enabled(),
    )
    return setup


def _ops_on(device: torch.device) -> list[str]:
    """Only a GPU has a decoding kernel."""
    return [op for op in WORKLOADS if device.type != "cpu" or "cpu" in backends.OPS[op].offered]


def _dtypes(op: str, device: torch.device) -> list[torch.dtype]:
    dtypes = [torch.float32]
    if device.type == "cuda" and "triton" in backends.OPS[op].offered:
        dtypes.append(torch.float16)
        with torch.cuda.device(device):
            if torch.cuda.is_bf16_supported(including_emulation=False):
                dtypes.append(torch.bfloat16)
    return dtypes


def _choose(op: str, device: torch.device) -> _Choice:
    """The op's kernel for this device, even if it fails its check. Never a simulated one."""
    if environment.get("TPPKERNELS_BACKEND") == "reference":
        return _Choice("reference", "TPPKERNELS_BACKEND asks for it")
    backend = "cpu" if device.type == "cpu" else backends.OPS[op].offered[-1]
    # An op that has no GPU kernel copies its inputs to the CPU.
    kernel_device = torch.device("cpu") if backend == "cpu" else device
    if reason := backends.obstacle(backend, kernel_device):
        return _Choice("reference", f"{backend}: {reason}")
    return _Choice(backend)


def _result(row: _Row) -> Result:
    op, trial, _ = row
    backend, reason = _choose(op, trial.device)
    skipped = f"skipped: it runs on the slow reference ({reason})"
    check = skipped if backend == "reference" else _check(row)
    size = None
    timings = []
    if not check.startswith("FAILED"):
        try:
            workload = _workload(row, fits_reference=backend == "reference")
            timings = _timings(workload, backend, trial.device)
            size = workload.size
        except Exception as error:  # a compiler or a driver can raise anything
            check = f"FAILED: while it was timed, {describe(error)}"
    dtype = dtype_name(trial.dtype)
    return Result(op=op, dtype=dtype, backend=backend, check=check, size=size, timings=timings)


def _workload(row: _Row, fits_reference: bool) -> Workload:
    sizes = row.sizes
    if fits_reference:
        sizes = sizes._replace(batch=1)  # an attention's reference holds every pair
    return WORKLOADS[row.op](Draws(row.trial.device), sizes, row.trial.dtype)


def _run_once(row: _Row) -> None:
    """At the size that is timed, which has more tiles compiled."""
    for stage in _workload(row, fits_reference=False).stages:
        stage.run("triton")


def _check(row: _Row) -> str:
    """On the awkward cases of a first use, and at the length and head size that are timed."""
    probe = backends.OPS[row.op].probe

    def cases(trial: Trial) -> Iterator[Case]:
        yield from probe.cases(trial)
        yield _workload(row, fits_reference=True).stages[-1].run

    backend = _choose(row.op, row.trial.device).backend
    return verdict(probe._replace(cases=cases), backend, row.trial)


def _timings(workload: Workload, backend: str, device: torch.device) -> list[Timing]:
    baseline = None if workload.baseline == backend else workload.baseline
    return [
        Timing(
            stage=stage.name,
            ms=timing.milliseconds(functools.partial(stage.run, backend), device),
            baseline=baseline,
            baseline_ms=timing.milliseconds(stage.baseline, device) if baseline else None,
        )
        for stage in workload.stages
    ]
