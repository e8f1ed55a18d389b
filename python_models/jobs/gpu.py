"""What every job does around its work, when that is on a GPU."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from python_models.errors import notify
from tppkernels.ops.runtime import compiling, precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _is_gpu(device: object) -> bool:
    """Of a job's keyword `device`, which has not been checked yet."""
    return torch.cuda.is_available() if device is None else not str(device).startswith("cpu")


@functools.cache
def _say_compiling_once() -> None:
    notify("compiling GPU kernels, a few seconds each; they are kept on disk for later runs")


def job(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a job, so that on a GPU it says why it starts slowly, and scores as a CPU does.

    By default cuDNN would round a model's recurrent network to TF32, in both passes.
    """

    @functools.wraps(work)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not _is_gpu(keywords.get("device")):
            return work(*arguments, **keywords)
        with (
            compiling.listening(lambda _: _say_compiling_once()),
            precision.cudnn_as_exact_as_products(),
        ):
            return work(*arguments, **keywords)

    return run
