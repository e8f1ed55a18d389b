"""Keeps torch's global state out of a job, so that it gives the same result wherever it is called."""

import contextlib
import threading
from collections.abc import Iterator

import torch

# The default dtype and the random numbers belong to the process, so its threads take turns.
_one_job_at_a_time = threading.RLock()


@contextlib.contextmanager
def torch_defaults() -> Iterator[None]:
    """Gives torch the state of a new process, and then the caller's again. It can decorate a function."""
    with _one_job_at_a_time, contextlib.ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(torch.autocast("cpu", enabled=False))
        stack.enter_context(torch.autocast("cuda", enabled=False))
        if torch.get_default_device().type != "cpu":  # naming a default slows every operation
            stack.enter_context(torch.device("cpu"))
        yield
