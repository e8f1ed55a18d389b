"""The commands `info` and `bench`. Both show each result as soon as it is known."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from python_models import progress, text
from python_models.cli import flags, output

if TYPE_CHECKING:
    from tppkernels.diagnostics.bench import Result, Timing
    from tppkernels.diagnostics.workers import Progress

# The width of each column of `bench`. Rows are printed before the later ones are known.
_COLUMNS = {
    "op": 18,
    "dtype": 8,
    "back end": 9,
    "check": 7,
    "size": 24,
    "stage": 16,
    "ms": 9,
    "baseline": 9,
    "baseline ms": 11,
    "ratio": 7,
}


def info(
    check: Annotated[
        bool, Option("--check", help="Compare each back end with the reference.")
    ] = False,
    device: flags.Device = None,
    json: flags.Json = False,
) -> None:
    """Show back ends, instruction set and versions, and why anything is missing."""
    import tppkernels
    from python_models.training import processes

    target = processes.start(device) if check else None
    result = tppkernels.info()
    if not json:
        output.outline(result)
    if check:
        say = _line_printer(json)
        say("checks:")
        with contextlib.closing(_CompileMeter()) as meter:
            result["checks"] = tppkernels.self_check(
                target,
                on_verdict=lambda name, verdict: say(f"  {name}: {verdict}"),
                on_compile=meter.show,
            )
    if json:
        output.as_json(result)
    if any(verdict.startswith("FAILED") for verdict in result.get("checks", {}).values()):
        raise typer.Exit(1)


def bench(device: flags.Device = None, json: flags.Json = False) -> None:
    """Check each op against its reference, and time it. Fails if a check does."""
    import tppkernels
    from python_models.training import processes
    from tppkernels.diagnostics.bench import setup_of

    target = processes.start(device)
    if not json:
        output.outline(setup_of(target))
        output.say("")
    table = _Table(_line_printer(json))
    with contextlib.closing(_CompileMeter()) as meter:
        report = tppkernels.bench(target, on_result=table.add, on_compile=meter.show)
    table.finish()
    if json:
        output.as_json(report)
    if not report["ok"]:
        raise typer.Exit(1)


def _line_printer(is_json: bool) -> Callable[[str], None]:
    """Where lines go as they come. With --json, standard output has the one object alone."""
    if is_json:
        return lambda line: progress.errors.print(text.printable(line))
    return output.say


class _CompileMeter:
    """Shows from the first word of compiling until the last."""

    def __init__(self) -> None:
        self.meter: progress.Meter | None = None
        self.showing = contextlib.ExitStack()

    def close(self) -> None:
        self.showing.close()

    def show(self, so_far: Progress) -> None:
        if self.meter is None:
            progress.errors.print("compiling GPU kernels; they are kept on disk for later runs")
            meter = progress.Meter("compiling", so_far.total, unit="parts done")
            self.meter = self.showing.enter_context(meter)
        self.meter.label = f"compiled {so_far.kernels} kernels"
        self.meter.advance_to(so_far.done)
        if so_far.done == so_far.total:
            self.close()


class _Table:
    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say
        self.has_header = False
        self.notes: list[str] = []

    def add(self, result: Result) -> None:
        if not self.has_header:
            self._say_row(list(_COLUMNS))
            self.has_header = True
        check, _, reason = result["check"].partition(": ")
        if reason:
            self.notes.append(f"{result['op']} {result['dtype']} {check}: {reason}")
        cells = [result["op"], result["dtype"], result["backend"], check, result["size"]]
        for timing in result["timings"]:
            self._say_row([*cells, *_timing_cells(timing)])
        if not result["timings"]:
            self._say_row(cells)

    def finish(self) -> None:
        self.say("")
        self.say("ratio is ms over the baseline's: under 1, the op is the faster")
        for note in self.notes:
            self.say(note)

    def _say_row(self, cells: Sequence[str | None]) -> None:
        filled = [*cells, *[None] * (len(_COLUMNS) - len(cells))]
        op, *others = map(text.cell, filled)
        op_width, *widths = _COLUMNS.values()
        aligned = [cell.rjust(width) for cell, width in zip(others, widths, strict=True)]
        self.say("  ".join([op.ljust(op_width), *aligned]))


def _timing_cells(timing: Timing) -> list[str | None]:
    ms = timing["ms"]
    baseline_ms = timing["baseline_ms"]
    cells = [timing["stage"], f"{ms:.3f}", timing["baseline"]]
    if baseline_ms is None:
        return cells
    return [*cells, f"{baseline_ms:.3f}", f"{ms / baseline_ms:.3g}"]
