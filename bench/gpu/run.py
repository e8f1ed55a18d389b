"""One run of the command: its folders, and the file that its results go to.

Every process of the run shares these. Only the standard library is used here, since the run
installs what else it lacks.
"""

import contextlib
import dataclasses
import json
import math
import os
import sys
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

ROOT = Path(__file__).parents[2]
KIT = ROOT / "gpu-kit"
VARIABLE = "TPPKERNELS_GPU_RUN"  # which hands the run to a process
LONGEST_ERROR = 4000  # characters. The log has the rest

Status = Literal["ok", "skipped", "failed", "crashed", "timed out", "interrupted"]
Figures = dict[str, object]


class Skipped(Exception):
    """Something cannot be tried on this machine, which is no fault of ours."""


@dataclasses.dataclass(frozen=True)
class Run:
    started: str  # tells its lines from those of other runs in the same file
    out: Path  # for the results
    work: Path  # for builds, packages and compiled kernels
    data: str  # Taxi
    is_rehearsal: bool
    stage: str = "setup"

    @classmethod
    def of_this_process(cls) -> "Run":
        fields = json.loads(os.environ[VARIABLE])
        return cls(**fields | {"out": Path(fields["out"]), "work": Path(fields["work"])})

    def as_json(self) -> str:
        return json.dumps(dataclasses.asdict(self), default=str)

    @property
    def results(self) -> Path:
        return self.out / "results.jsonl"

    @property
    def log(self) -> Path:
        return self.out / "log.txt"

    def require_gpu(self, is_there: bool) -> None:
        """Without one the tests turn to the simulated device, which must not pass for a real one."""
        if not (is_there or self.is_rehearsal):
            raise RuntimeError("torch no longer sees the GPU")

    def record(self, name: str, status: Status, **figures: object) -> None:
        """Appends one result, which is on disk when this returns."""
        if "error" in figures:
            figures["error"] = str(figures["error"]).strip()[-LONGEST_ERROR:]
        line = {"stage": self.stage, "name": name, "status": status, **figures}
        line |= {"rehearsal": self.is_rehearsal, "run": self.started}
        start = "\n" if self._ends_within_a_line() else ""
        with self.results.open("a") as file:
            file.write(f"{start}{json.dumps(_without_nan(line))}\n")

    def _ends_within_a_line(self) -> bool:
        """As after a kill, or a full disk."""
        if not self.results.exists() or self.results.stat().st_size == 0:
            return False
        with self.results.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read() != b"\n"

    def recorded(self) -> list[dict[str, object]]:
        """The lines of this stage of this run. One that a kill cut short is left out."""
        lines = []
        for text in self.results.read_text().splitlines() if self.results.exists() else ():
            with contextlib.suppress(json.JSONDecodeError):
                lines.append(json.loads(text))
        return [x for x in lines if (x.get("run"), x.get("stage")) == (self.started, self.stage)]

    @contextlib.contextmanager
    def attempt(self, name: str) -> Iterator[Figures]:
        """Records the figures that the block adds, and its error if it raises. The stage goes on."""
        print(f"{self.stage}: {name}", flush=True)
        figures: Figures = {}
        status: Status = "ok"
        start = time.perf_counter()
        try:
            yield figures
        except Skipped as reason:
            status = "skipped"
            figures["reason"] = str(reason)
        except Exception:
            status = "failed"
            figures["error"] = traceback.format_exc()
            print(figures["error"], file=sys.stderr, flush=True)
        self.record(name, status, **figures, seconds=round(time.perf_counter() - start, 2))


def _without_nan(value: object) -> object:
    """JSON has no NaN or infinity, so they become text."""
    if isinstance(value, dict):
        return {key: _without_nan(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_without_nan(part) for part in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
