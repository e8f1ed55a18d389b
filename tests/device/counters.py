"""Counts waits and launches, by the line of our source that caused them."""

import contextlib
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

_ROOT = f"{Path(__file__).parents[2]}/"
_SOURCES = tuple(_ROOT + folder for folder in ("tppkernels/", "python_models/", "tests/", "bench/"))
# A line in these says less than that of its caller.
_HELPERS = (
    __file__,
    _ROOT + "tests/device/real.py",
    _ROOT + "tests/device/simulator/",
    _ROOT + "tppkernels/ops/runtime/checks.py",
    _ROOT + "tppkernels/ops/runtime/deferred.py",
)


class Site(NamedTuple):
    line: str  # path:number. For torch's own backward operators, the call of `backward`
    operation: str


@dataclass
class Counts:
    waits_at: Counter[Site] = field(default_factory=Counter)
    launches_at: Counter[Site] = field(default_factory=Counter)

    @property
    def waits(self) -> int:
        return self.waits_at.total()

    @property
    def launches(self) -> int:
        return self.launches_at.total()

    def __str__(self) -> str:
        return f"{self.launches} launches and {self.waits} waits\n{listing(self.waits_at)}"


def listing(sites: Counter[Site]) -> str:
    """A line for each site, the most frequent first."""
    return "\n".join(f"{n:5}  {site.line}  {site.operation}" for site, n in sites.most_common())


_open_counts: list[Counts] = []


@contextlib.contextmanager
def counting() -> Iterator[Counts]:
    """Counts what happens in the block. Blocks may nest."""
    counts = Counts()
    _open_counts.append(counts)
    try:
        yield counts
    finally:
        _open_counts.pop()


def calling_line() -> str:
    frame = sys._getframe()
    while frame is not None:
        path = frame.f_code.co_filename
        if path.startswith(_SOURCES) and not path.startswith(_HELPERS):
            return f"{path.removeprefix(_ROOT)}:{frame.f_lineno}"
        frame = frame.f_back
    return "elsewhere"


def count_wait(operation: str) -> None:
    for counts in _open_counts:
        counts.waits_at[Site(calling_line(), operation)] += 1


def count_launches(operation: str, launches: int = 1) -> None:
    if launches:
        for counts in _open_counts:
            counts.launches_at[Site(calling_line(), operation)] += launches
