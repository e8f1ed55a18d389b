"""What every job does around its work, most of it for a GPU."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import torch

from python_models.errors import notifier
from python_models.global_state import torch_defaults
from python_models.jobs.small_jobs import SmallJob
from python_models.notes import each_once
from tppkernels.ops.runtime import compiling, precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _is_gpu(device: object) -> bool:
    """Of a job's keyword `device`, which has not been checked yet."""
    return torch.cuda.is_available() if device is None else not str(device).startswith("cpu")


_has_said_compiling = threading.Event()
_notes_if_compiling: ContextVar[list[str]] = ContextVar("notes_if_compiling")  # of the running job


def note_if_compiling(small_job: SmallJob | None) -> None:
    """Has the running job say that it is small, but only if Triton's cache lacks a kernel."""
    if small_job is not None:
        _notes_if_compiling.get([]).append(small_job.note)


def _on_compiled(notify: Callable[[str], None], notes: list[str]) -> None:
    if not _has_said_compiling.is_set():
        _has_said_compiling.set()
        notify("compiling GPU kernels, a few seconds each; they are kept on disk for later runs")
    while notes:
        notify(notes.pop())


@contextlib.contextmanager
def _telling_of_compiling() -> Iterator[None]:
    notify = notifier()  # a first check compiles in a thread of its own
    notes: list[str] = []
    token = _notes_if_compiling.set(notes)
    try:
        with compiling.listening(lambda _: _on_compiled(notify, notes)):
            yield
    finally:
        _notes_if_compiling.reset(token)


def job(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a job, so that the caller's global state does not change its result.

    On a GPU it also says why it starts slowly, and scores as a CPU does. By default cuDNN would
    round a model's recurrent network to TF32, in both passes.
    """

    @functools.wraps(work)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with torch_defaults(), each_once(), contextlib.ExitStack() as stack:
            if _is_gpu(keywords.get("device")):
                stack.enter_context(_telling_of_compiling())
                stack.enter_context(precision.cudnn_as_exact_as_products())
            return work(*arguments, **keywords)

    return run
