"""Fills gpu-kit/ with what a GPU machine without a network lacks: wheels, Taxi and compiled kernels.

`make gpu-kit` runs it under that machine's Python and torch, which the wheels and kernels are for.
"""

import argparse
import dataclasses
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path

from bench.gpu import prepare, processes
from bench.gpu.__main__ import new_run, usual_data
from bench.gpu.run import KIT, ROOT, Run

# Too large to carry, and on any machine that is set up for PyTorch.
EXPECTED_THERE = ("torch", "numpy", "scipy", "pyarrow", "matplotlib", "huggingface_hub")
GPUS = ("sm_75", "sm_80", "sm_89", "sm_90")
MOST_MEGABYTES = 55  # so that it is quick to carry
COMPILING_SECONDS = 3600


def download_wheels() -> None:
    shutil.rmtree(prepare.WHEELS, ignore_errors=True)
    wanted = [name for name in prepare.requirements() if not name.startswith(EXPECTED_THERE)]
    pip = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
    subprocess.run([*pip, "--dest", str(prepare.WHEELS), *wanted], check=True)
    for name in EXPECTED_THERE:
        for wheel in prepare.WHEELS.glob(f"{name}-*"):
            wheel.unlink()


def copy_data(source: Path) -> None:
    copy = KIT / "taxi"
    if source.resolve() == copy.resolve():
        return
    shutil.rmtree(copy, ignore_errors=True)
    copy.mkdir()
    for file in filter(Path.is_file, source.iterdir()):
        shutil.copyfile(file, copy / file.name)


def compile_kernels(run: Run, gpu: str) -> int:
    """Those of `check` and `time`. Gives how many there are."""
    cache = run.work / "triton"
    shutil.rmtree(cache, ignore_errors=True)
    variables = {"TPPKERNELS_COMPILE_FOR": gpu}
    command = [sys.executable, "-m", "bench.gpu.precompile"]
    ending = processes.run_logged(run, command, COMPILING_SECONDS, variables)
    if ending.code != 0:
        sys.exit(f"error: compiling failed, as {ending}. The log is in {run.log}")
    pack_kernels(cache)
    return len(list(cache.glob("*/*.cubin")))


def pack_kernels(cache: Path) -> None:
    """Files of the same name lie together, since they compress better so."""
    with tarfile.open(prepare.KERNELS, "w:xz") as archive:
        for file in sorted(cache.glob("*/*"), key=lambda file: file.name):
            if file.suffix in (".json", ".cubin"):  # Triton loads a kernel from these alone
                archive.add(file, str(file.relative_to(cache)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench.gpu.kit", description=__doc__)
    parser.add_argument("--gpu", choices=[*GPUS, "none"], default="sm_90", help="to compile for")
    parser.add_argument("--data", type=Path, default=usual_data(), help="the folder of Taxi")
    asked = parser.parse_args()
    if not asked.data.is_dir():
        parser.error(f"--data must be a folder with Taxi's splits, got {asked.data}")
    KIT.mkdir(exist_ok=True)
    download_wheels()
    copy_data(asked.data)
    prepare.KIT_COMMIT.write_text(f"{prepare.commit()}\n")
    prepare.KERNELS.unlink(missing_ok=True)
    if asked.gpu != "none":
        work = ROOT / "build" / "gpu"
        run = new_run(work / "kit", work, str(KIT / "taxi"), is_rehearsal=True)
        if not prepare.prepare(run, builds=True):
            sys.exit(1)
        start = time.perf_counter()
        kernels = compile_kernels(dataclasses.replace(run, stage="kit"), asked.gpu)
        print(f"compiled {kernels} kernels for {asked.gpu} in {time.perf_counter() - start:.0f} s")
    megabytes = sum(file.stat().st_size for file in KIT.rglob("*") if file.is_file()) / 2**20
    print(f"{KIT} holds {megabytes:.0f} MiB")
    if megabytes > MOST_MEGABYTES:
        sys.exit(f"error: a kit may hold {MOST_MEGABYTES} MiB")


if __name__ == "__main__":
    main()
