"""A released commit beside today's code. Each side runs in processes of its own.

A commit is exported from git into build/released/COMMIT, and built there once. TPPKERNELS_RELEASED
may name a folder to use in place of build/released.
"""

import contextlib
import functools
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

VERSION_0_1 = "dde97b1"
VERSION_0_2 = "99bf35b"
ROOT = Path(__file__).resolve().parents[1]


class Side(NamedTuple):
    """A built copy of the project. The paths that it is given must be absolute."""

    name: str
    root: Path

    def _start(self, *arguments: object, errors: int | None = None) -> subprocess.Popen[str]:
        environment = os.environ | {"PYTHONPATH": str(self.root)}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or each start would compile the sources
        return subprocess.Popen(
            [sys.executable, "-P", *map(str, arguments)],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        )

    def python(self, *arguments: object) -> str:
        """Runs Python on this side's packages, and returns what it printed."""
        process = self._start(*arguments, errors=subprocess.PIPE)
        printed, errors = process.communicate()
        if process.returncode:
            raise RuntimeError(f"{self.name}: {process.args} failed:\n{errors}")
        return printed

    def command(self, *arguments: object) -> str:
        """Runs `tppkernels`, as its installed script does."""
        return self.python("-c", "from python_models.cli.main import main; main()", *arguments)

    @contextlib.contextmanager
    def worker(self, job: str, *arguments: object) -> Iterator[Callable[[], float]]:
        """Sets up a job of bench/worker.py. Each call of the result times it, in seconds."""
        with self._start(ROOT / "bench/worker.py", job, *arguments) as process:
            assert process.stdin is not None and process.stdout is not None

            def seconds() -> float:
                print(file=process.stdin, flush=True)
                return json.loads(process.stdout.readline())

            if Path(process.stdout.readline().strip()) != self.root:
                raise RuntimeError(f"{self.name}: {job} did not start from {self.root}")
            yield seconds


TODAY = Side("today", ROOT)


@functools.cache
def released(commit: str = VERSION_0_1) -> Side:
    root = Path(os.environ.get("TPPKERNELS_RELEASED", ROOT / "build/released")).resolve() / commit
    if not any(root.glob("tppkernels/_cpu*.so")):
        _export(commit, root)
        _build(commit, root)
    return Side("released", root)


def _export(commit: str, root: Path) -> None:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"{commit} is not in this clone. Fetch it, or set TPPKERNELS_RELEASED.")
    root.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x"], cwd=root, input=archive.stdout, check=True)


def _build(commit: str, root: Path) -> None:
    print(f"building {commit} in {root}", file=sys.stderr)
    subprocess.run(
        [sys.executable, "setup.py", "-q", "build_ext", "--inplace"],
        cwd=root,
        env=os.environ | {"NVCC": "none"},
        stdout=sys.stderr,
        check=True,
    )
    if not any(root.glob("tppkernels/_cpu*.so")):
        raise SystemExit(f"{commit} could not be built in {root}")
