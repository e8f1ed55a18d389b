"""Writes the benchmarks' tables into bench/results, which has a Markdown file for each benchmark.

A table stands between two comments that name it. The text around it, which gives the method and
the published figures, is written by hand and left alone.
"""

import importlib.metadata
import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from python_models import text

RESULTS = Path(__file__).parent / "results"


def record(
    benchmark: str,
    name: str,
    rows: Iterable[Iterable[object]],
    packages: Sequence[str] = (),
    setup: str | None = None,
) -> None:
    """Prints a table, and puts it in place of the one of that name in the benchmark's file.

    The first row is the header. `packages` are those whose versions matter, beside torch's.
    `setup` is the sentence under a table that was measured on another machine.
    """
    table = f"{_markdown(rows)}\n\n{setup or _setup(packages)}"
    print(f"\n## {name}\n\n{table}", flush=True)
    path = RESULTS / f"{benchmark}.md"
    page = path.read_text(encoding="utf-8") if path.exists() else f"# {benchmark}\n"
    begin, end = _comments(name)
    if begin not in page:
        page += f"\n## {name}\n\n{begin}{end}\n"
    before, _, rest = page.partition(begin)
    _, after = rest.split(end)
    path.write_text(f"{before}{begin}\n\n{table}\n\n{end}{after}", encoding="utf-8")


def recorded(benchmark: str, name: str) -> list[dict[str, str]]:
    """The rows of a table that `record` wrote, each with its cells by their column."""
    page = (RESULTS / f"{benchmark}.md").read_text(encoding="utf-8")
    begin, end = _comments(name)
    lines = page[page.index(begin) : page.index(end)].splitlines()
    header, _, *body = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
    return [dict(zip(header, cells, strict=True)) for cells in body]


def with_header(rows: Sequence[Mapping[str, object]]) -> list[list[object]]:
    """A table with a column for each key. Its numbers have three digits, as timings deserve."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    return [[*keys], *([_rounded(row.get(key)) for key in keys] for row in rows)]


def _rounded(value: object) -> object:
    if not isinstance(value, float):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _comments(name: str) -> tuple[str, str]:
    return f"<!-- begin {name} -->", f"<!-- end {name} -->"


def _markdown(rows: Iterable[Iterable[object]]) -> str:
    header, *body = [[text.cell(value) for value in row] for row in rows]
    rule = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *body])


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    return found[1] if found else platform.machine()


def _setup(packages: Sequence[str]) -> str:
    import tppkernels  # late, as bench.gpu_counts must set up its simulated device first

    info = tppkernels.info()
    versions = [f"{name} {info[name]}" for name in ("tppkernels", "torch", "compiler")]
    versions += [f"{name} {importlib.metadata.version(name)}" for name in packages]
    machine = f"{os.cpu_count()} cores of {_processor()} ({info['isa']})"
    return f"Measured on {machine}, with {', '.join(versions)}."
