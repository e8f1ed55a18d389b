"""Readies a machine for the stages: missing packages, the compiled modules and the kit's kernels."""

import json
import subprocess
import sys
import tarfile
import time
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from bench.gpu import processes
from bench.gpu.run import KIT, ROOT, Figures, Run

WHEELS = KIT / "wheels"
KERNELS = KIT / "kernels.tar.xz"
KIT_COMMIT = KIT / "commit.txt"
SECONDS = 1200  # for any one step
# A slim system has no time zones of its own.
FOR_THE_STAGES = ("pytest>=9", "pytest-xdist", "hypothesis", "tzdata")
REHEARSED_CAPABILITY = "9.0"
# Prints the GPU's compute capability, or nothing.
_ASK_CAPABILITY = """
import torch
if torch.cuda.is_available():
    print("%d.%d" % torch.cuda.get_device_capability())
"""
# Raises unless both compiled modules load.
_DESCRIBE_MACHINE = """
import json, sys, torch
from pathlib import Path
from tppkernels.diagnostics.bench import setup_of
from tppkernels.ops.runtime import native
native.module("_cpu")
native.module("_cuda")
device = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
Path(sys.argv[1]).write_text(json.dumps(setup_of(device)))
"""


class SetupError(Exception):
    """No stage can run."""


def requirements() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    return [
        *project["project"]["dependencies"],
        *project["build-system"]["requires"],
        *FOR_THE_STAGES,
    ]


def run_python(
    run: Run, arguments: Sequence[str], variables: Mapping[str, str] | None = None
) -> str:
    """Gives the end of its output. If it fails, so does the setup."""
    ending = processes.run_logged(run, [sys.executable, *arguments], SECONDS, variables)
    if ending.code != 0:
        raise SetupError(f"a command failed, as {ending}. {run.log} ends:\n{ending.last_lines}")
    return ending.last_lines


def capability(run: Run) -> str:
    if run.is_rehearsal:
        return REHEARSED_CAPABILITY
    command = [sys.executable, "-c", _ASK_CAPABILITY]
    asked = subprocess.run(command, capture_output=True, text=True)
    if asked.returncode:
        raise SetupError(f"torch cannot be used; install a CUDA build of it first:\n{asked.stderr}")
    if not asked.stdout.strip():
        raise SetupError("torch sees no GPU. To try the stages without one, pass --rehearse")
    return asked.stdout.strip()


def install_missing(run: Run) -> Figures:
    """From the kit's wheels if there are any, and else from the package index."""
    pip = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if WHEELS.is_dir():
        pip += ["--no-index", "--find-links", str(WHEELS)]
    plan = run.work / "missing.json"
    run_python(run, [*pip, "--dry-run", "--report", str(plan), *requirements()])
    packages = [item["metadata"] for item in json.loads(plan.read_text())["install"]]
    missing = [f"{package['name']}=={package['version']}" for package in packages]
    if missing:
        target = str(processes.packages_folder(run))
        run_python(run, [*pip, "--no-deps", "--upgrade", "--target", target, *missing])
    return {"installed": missing}


def build(run: Run, capability: str) -> Figures:
    """In place, as an editable install does. setup.py leaves a module out where this must stop."""
    architectures = f"{capability}+PTX"
    objects = run.work / f"objects-{sys.implementation.cache_tag}"
    command = ["setup.py", "-q", "build_ext", "--inplace", "--build-temp", str(objects)]
    log = run_python(run, command, {"TORCH_CUDA_ARCH_LIST": architectures})
    if any((ROOT / "tppkernels").glob("*.failed")):
        raise SetupError(f"the build failed. {run.log} ends:\n{log}")
    return {"architectures": architectures}


def unpack_kernels(run: Run) -> Figures:
    """Into Triton's cache. It uses those that fit its own build and today's source."""
    if not KERNELS.exists():
        return {"kernels": 0}
    cache = run.work / "triton"
    with tarfile.open(KERNELS) as archive:
        archive.extractall(cache, filter="data")
        indices = [cache / name for name in archive.getnames() if "__grp__" in name]
    for index in indices:
        _point_at_own_folder(index)
    return {"kernels": len(indices)}


def _point_at_own_folder(index: Path) -> None:
    """Triton lists a kernel's files by the absolute paths that they were compiled at."""
    names = json.loads(index.read_text())["child_paths"]
    paths = {name: str(index.parent / name) for name in names}
    index.write_text(json.dumps({"child_paths": paths}))


def commit() -> str | None:
    """None in a copy without its history."""
    try:
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.PIPE).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def describe_machine(run: Run) -> Figures:
    """The card, the versions and the commit."""
    description = run.work / "machine.json"
    run_python(run, ["-c", _DESCRIBE_MACHINE, str(description)])
    kit_commit = KIT_COMMIT.read_text().strip() if KIT_COMMIT.exists() else None
    sources = {"commit": commit(), "kit_commit": kit_commit}
    return json.loads(description.read_text()) | {"cores": processes.cores()} | sources


def prepare(run: Run, builds: bool) -> bool:
    """Gives whether the stages can run. It records each step, and ends at the first that fails."""
    name = "gpu"
    try:
        gpu = capability(run)
        steps: dict[str, Callable[[], Figures]] = {
            "packages": lambda: install_missing(run),
            "build": lambda: build(run, gpu) if builds else {"architectures": "as built before"},
            "kernels": lambda: unpack_kernels(run),
            "machine": lambda: describe_machine(run),
        }
        for name, step in steps.items():
            print(f"setup: {name}", flush=True)
            start = time.perf_counter()
            figures = step()
            run.record(name, "ok", **figures, seconds=round(time.perf_counter() - start, 2))
    except SetupError as error:
        run.record(name, "failed", error=error)
        print(f"error: no stage was run, since {error}", file=sys.stderr)
        return False
    return True
