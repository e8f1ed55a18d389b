"""Builds the torch-free extensions through ninja. Without a compiler the install still succeeds.

TPPKERNELS_STRICT=1   a failed build, or a compiler warning, is an error
TPPKERNELS_WIDE=1     also build the AVX-512 source for baseline instructions, to test it anywhere.
                      The AVX-512 build itself is then not optimised
CXX, CXXFLAGS, LDFLAGS, MAX_JOBS, NVCC, CUDA_HOME and TORCH_CUDA_ARCH_LIST mean what they usually
do. NVCC=none leaves the CUDA module out.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path(__file__).resolve().parent / "csrc"
STRICT = os.environ.get("TPPKERNELS_STRICT") == "1"
CXX = shlex.split(os.environ.get("CXX") or "c++")
WIDE = os.environ.get("TPPKERNELS_WIDE") == "1"

GPU_GENERATIONS = {
    "Turing": "7.5",
    "Ampere": "8.0;8.6",
    "Ada": "8.9",
    "Hopper": "9.0",
    "Blackwell": "10.0;12.0",
}
USUAL_GPUS = (70, 75, 80, 86, 89, 90, 100, 120)


class Step(NamedTuple):
    """The compilation of one source file."""

    command: list[str]  # without its input and output
    source: Path
    object_name: str


class Plan(NamedTuple):
    """How one module is built."""

    steps: list[Step]
    link: list[str]


class BuildError(Exception):
    """A module cannot be built; the message is shown to users at run time."""


class MissingNvcc(BuildError):
    """No fault, even in a strict build."""


def output_of(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout


def builds_for_x86() -> bool:
    """Asks the compiler, which may be a cross-compiler."""
    return output_of(*CXX, "-dumpmachine").startswith(("x86_64", "amd64"))


def cpu_targets() -> dict[str, list[str]]:
    """Flags per target, oldest instruction set first.

    The order matters. The linker keeps the first copy of an inline library function, and that
    copy must run on every CPU that can reach it.
    """
    targets = {"portable": ["-DTPP_LANES=4"]}
    if WIDE:
        targets["wide"] = ["-DTPP_LANES=16", "-O1"]
    if builds_for_x86():
        avx2 = ["-mavx2", "-mfma"]
        avx512 = [f"-mavx512{part}" for part in ("f", "dq", "vl", "bw")]
        targets["avx2"] = ["-DTPP_LANES=8", *avx2]
        targets["avx512"] = ["-DTPP_LANES=16", *avx2, *avx512, "-mprefer-vector-width=512"]
        if WIDE:  # "wide" runs in its place, so it need only compile
            targets["avx512"].append("-Og")
    return targets


def cxx_command() -> list[str]:
    if shutil.which(CXX[0]) is None:
        raise BuildError(f"no C++ compiler was found at install time (looked for {CXX[0]!r})")
    common = [*CXX, "-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", f"-I{SOURCES}"]
    common += ["-fno-math-errno", "-fno-strict-aliasing", "-ffp-contract=fast"]
    common += ["-Wall", "-Wextra", "-Wno-psabi"]
    if STRICT:
        common.append("-Werror")
    return common + shlex.split(os.environ.get("CXXFLAGS", ""))


def binding_flags(version: str) -> list[str]:
    """For the one file of each module that Python calls."""
    includes = ["-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")]
    return [*includes, f'-DTPP_VERSION="{version}"']


def cpu_plan(version: str) -> Plan:
    """The compile steps and the link command of `tppkernels._cpu`."""
    common = cxx_command()
    targets = cpu_targets()
    bindings = [*common, "-O2", *binding_flags(version)]
    if "avx2" in targets:
        bindings.append("-DTPP_HAS_X86")
    if "wide" in targets:
        bindings.append("-DTPP_HAS_WIDE")
    steps = [Step(bindings, SOURCES / "module.cpp", "module")]
    for target, flags in targets.items():
        for source in sorted(SOURCES.glob("*/cpu.cpp")):
            command = [*common, f"-DTPP_TARGET={target}", *flags]
            steps.append(Step(command, source, f"{source.parent.name}_{target}"))
    link = [*CXX, "-shared", "-pthread", *shlex.split(os.environ.get("LDFLAGS", ""))]
    if sys.platform == "darwin":
        link += ["-undefined", "dynamic_lookup"]
    return Plan(steps, link)


def architectures(nvcc: str) -> list[str]:
    """Such as sm_80 for machine code and compute_90 for PTX, which later GPUs compile themselves."""
    wanted = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    if not wanted:
        known = output_of(nvcc, "--list-gpu-code").split()
        usual = [n for n in USUAL_GPUS if f"sm_{n}" in known] or [80]
        return [*(f"sm_{n}" for n in usual), f"compute_{usual[-1]}"]
    for name, numbers in GPU_GENERATIONS.items():
        wanted = wanted.replace(name, numbers)
    codes = []
    for entry in re.split(r"[;,\s]+", wanted.strip(";,")):
        parts = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", entry)
        if parts is None:
            raise BuildError(f"TORCH_CUDA_ARCH_LIST has {entry!r}; expected such as '8.0;9.0+PTX'")
        major, minor, with_ptx = parts.groups()
        codes.append(f"sm_{major}{minor}")
        if with_ptx:
            codes.append(f"compute_{major}{minor}")
    return list(dict.fromkeys(codes))


def cuda_plan(version: str) -> Plan:
    """The same for `tppkernels._cuda`. It needs no GPU, and links CUDA's runtime statically."""
    home = Path(os.environ.get("CUDA_HOME") or "/usr/local/cuda", "bin", "nvcc")
    names = [os.environ["NVCC"]] if os.environ.get("NVCC") else ["nvcc", str(home)]
    nvcc = next(filter(None, map(shutil.which, names)), None)
    if nvcc is None:
        raise MissingNvcc(f"no nvcc was found at install time (looked for {names[0]!r})")
    codes = architectures(nvcc)
    targets = [f"-gencode=arch=compute_{code.split('_')[1]},code={code}" for code in codes]
    common = [
        nvcc,
        "-std=c++17",
        "-O3",
        f"-I{SOURCES}",
        "-DTPP_TARGET=gpu",
        "-DTPP_LANES=1",
        *targets,
    ]
    common += ["-Xcompiler=-fPIC,-fvisibility=hidden,-fno-strict-aliasing,-Wall,-Wextra"]
    if STRICT:
        common += ["-Werror=all-warnings", "-Xcompiler=-Werror"]
    sources = sorted(SOURCES.glob("*/cuda.cu"))
    steps = [Step(common, source, source.parent.name) for source in sources]
    bindings = [*cxx_command(), "-O1", *binding_flags(version)]
    bindings.append(f'-DTPP_ARCHITECTURES="{" ".join(codes)}"')
    steps.append(Step(bindings, SOURCES / "cuda_module.cpp", "module"))
    return Plan(steps, link=[nvcc, "-shared", *targets])


def run_ninja(folder: Path, plan: Plan) -> Path:
    """Compiles and links in `folder`, and returns the shared library."""

    def command(words: list[str]) -> str:
        return shlex.join(words).replace("$", "$$")

    lines = ["rule compile", "  command = $run -MD -MF $out.d -c $in -o $out"]
    lines += ["  depfile = $out.d", "  deps = gcc", "rule link", "  command = $run $in -o $out"]
    for step in plan.steps:
        path = str(step.source).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")
        lines += [f"build {step.object_name}.o: compile {path}", f"  run = {command(step.command)}"]
    objects = " ".join(f"{step.object_name}.o" for step in plan.steps)
    lines += [f"build module.so: link {objects}", f"  run = {command(plan.link)}", ""]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "build.ninja").write_text("\n".join(lines))
    jobs = os.environ.get("MAX_JOBS") or str(os.cpu_count() or 1)
    try:
        done = subprocess.run(["ninja", "-j", jobs], cwd=folder, capture_output=True, text=True)
    except OSError as error:
        raise BuildError(f"ninja could not be run at install time: {error}") from error
    if done.returncode:
        print(done.stdout, done.stderr, file=sys.stderr)
        errors = [line for line in done.stdout.splitlines() if "error:" in line]
        raise BuildError(f"the build failed at install time: {(errors or ['see pip -v'])[0]}")
    return folder / "module.so"


PLANS = {"tppkernels._cpu": cpu_plan, "tppkernels._cuda": cuda_plan}


class NinjaBuild(build_ext):
    """Leaves either the module, or a `.failed` file that says why there is none."""

    def run(self) -> None:
        for extension in self.extensions:
            target = Path(self.get_ext_fullpath(extension.name))
            note = target.with_name(extension.name.rpartition(".")[2] + ".failed")
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            note.unlink(missing_ok=True)
            try:
                folder = Path(self.build_temp, extension.name)
                plan = PLANS[extension.name](self.distribution.get_version())
                shutil.copy(run_ninja(folder, plan), target)
            except BuildError as error:
                if STRICT and not isinstance(error, MissingNvcc):
                    raise
                print(f"warning: {extension.name} is left out: {error}", file=sys.stderr)
                note.write_text(str(error))


setup(
    ext_modules=[Extension(name, sources=[], optional=True) for name in PLANS],
    cmdclass={"build_ext": NinjaBuild},
)
