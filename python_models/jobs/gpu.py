"""What every job does around its work, when that is on a GPU."""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from python_models.errors import notifier
from tppkernels.ops.runtime import compiling, precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _is_gpu(device: object) -> bool:
    """Of a job's keyword `device`, which has not been checked yet."""
    return torch.cuda.is_available() if device is None else not str(device).startswith("cpu")


_has_said_compiling = threading.Event()


def _say_compiling_once(notify: Callable[[str], None]) -> None:
    if not _has_said_compiling.is_set():
        _has_said_compiling.set()
        notify("compiling GPU kernels, a few seconds each; they are kept on disk for later runs")


def job(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a job, so that on a GPU it says why it starts slowly, and scores as a CPU does.

    By default cuDNN would round a model's recurrent network to TF32, in both passes.
    """

    @functools.wraps(work)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not _is_gpu(keywords.get("device")):
            return work(*arguments, **keywords)
        notify = notifier()  # a first check compiles in a thread of its own
        with (
            compiling.listening(lambda _: _say_compiling_once(notify)),
            precision.cudnn_as_exact_as_products(),
        ):
            return work(*arguments, **keywords)

    return run
