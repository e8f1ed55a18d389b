"""A plugin of pytest that adds each test's outcome to the run's results, as it comes."""

import faulthandler
import os
import sys
from collections.abc import Iterator

import pytest
import torch

from bench.gpu import processes
from bench.gpu.run import Run

SECONDS_PER_TEST = processes.for_these_cores(
    150
)  # after which its process ends, and xdist starts another

_RUN = Run.of_this_process()
_IS_WORKER = "PYTEST_XDIST_WORKER" in os.environ


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol() -> Iterator[None]:
    faulthandler.dump_traceback_later(SECONDS_PER_TEST, exit=True, file=sys.__stderr__)
    result = yield
    faulthandler.cancel_dump_traceback_later()
    return result


def pytest_runtest_teardown() -> None:
    """After a bad access, a process can no longer use the GPU, and would fail all later tests."""
    if torch.cuda.is_initialized():
        try:
            torch.cuda.synchronize()
        except RuntimeError:
            os._exit(1)


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    if _IS_WORKER or (report.passed and report.when != "call"):
        return
    seconds = round(report.duration, 2)
    if report.failed:
        _RUN.record(report.nodeid, "failed", error=report.longreprtext, seconds=seconds)
    elif report.skipped:
        _, _, reason = report.longrepr
        _RUN.record(report.nodeid, "skipped", reason=reason)
    else:
        _RUN.record(report.nodeid, "ok", seconds=seconds)


def pytest_collectreport(report: pytest.CollectReport) -> None:
    if report.failed and not _IS_WORKER:
        _RUN.record(report.nodeid, "failed", error=report.longreprtext)
