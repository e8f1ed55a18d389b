"""A plugin of pytest that adds each test's outcome to the run's results, as it comes."""

import os

import pytest
import torch

from bench.gpu.run import Run

_RUN = Run.of_this_process()


def pytest_configure(config: pytest.Config) -> None:
    _RUN.require_gpu(torch.cuda.is_available())
    is_worker = hasattr(config, "workerinput")  # which hands its reports to the first process
    if not is_worker:
        config.pluginmanager.register(_Recorder())


def pytest_runtest_teardown(item: pytest.Item) -> None:
    """After a bad access, a process can no longer use the GPU, and would fail all later tests."""
    if torch.cuda.is_initialized():
        try:
            torch.cuda.synchronize()
        except RuntimeError as error:
            _RUN.record(f"the GPU after {item.nodeid}", "failed", error=error)
            os._exit(1)  # xdist starts another


class _Recorder:
    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        seconds = round(report.duration, 2)
        if report.failed:
            _RUN.record(report.nodeid, "failed", error=report.longreprtext, seconds=seconds)
        elif report.skipped:
            _, _, reason = report.longrepr
            _RUN.record(report.nodeid, "skipped", reason=reason)
        elif report.when == "call":
            _RUN.record(report.nodeid, "ok", seconds=seconds)

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            _RUN.record(report.nodeid, "failed", error=report.longreprtext)
