"""Gives a GPU the random numbers of the CPU."""

import contextlib
import os
from collections.abc import Iterator
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from python_models.forecasting import rollout, spans
from python_models.graphs import pool


class _HostGenerator(torch.Generator):
    """A CPU generator, whichever device it is asked for."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        super().__init__()


class _DrawsOnHost(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if not isinstance(kwargs.get("generator"), _HostGenerator):
            return function(*args, **kwargs)
        like = args[0] if torch.is_tensor(args[0]) else None
        device = kwargs.pop("device", None) or ("cpu" if like is None else like.device)
        drawn = function(*tree_map_only(torch.Tensor, torch.Tensor.cpu, args), **kwargs)
        is_in_place = function.__name__.endswith("_")
        return like.copy_(drawn) if is_in_place else drawn.to(device)


@contextlib.contextmanager
def drawing_as_the_cpu() -> Iterator[None]:
    """New generators give the CPU's random numbers on any device, so that even futures agree.

    That takes the CPU's chunks, each of which has its own seed, and no CUDA graphs.
    """
    with (
        mock.patch.object(torch, "Generator", _HostGenerator),
        mock.patch.object(rollout, "GPU_CHUNK", rollout.CPU_CHUNK),
        mock.patch.object(spans, "GPU_HISTORY_EVENTS", spans.HISTORY_EVENTS),
        mock.patch.dict(os.environ, {pool.SWITCH: "0"}),
        _DrawsOnHost(),
    ):
        yield
