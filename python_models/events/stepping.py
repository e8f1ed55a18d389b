"""Takes the steps of a roll-out: on a GPU, as replays of a CUDA graph."""

import weakref
from collections.abc import Callable, Iterator
from typing import ClassVar, Protocol

import torch

from python_models.events.outputs import Step
from python_models.events.scope import Branches
from python_models.graphs.captured import CapturedStep, NoRoomError, NotCapturedError
from python_models.graphs.pool import GraphPool, can_capture

FEWEST_STEPS = 6  # that repay a capture, which runs a step's Python twice more than a replay
CHANGED_DRAWS = 1e-3  # the share of futures that rounding may send elsewhere in a first replay


class Replayable(Protocol):
    """What decides whether a model's steps are replayed."""

    capturable: ClassVar[bool]
    training: bool

    @property
    def device(self) -> torch.device: ...


_eager_models: weakref.WeakSet[Replayable] = weakref.WeakSet()  # whose capture has failed


def further_steps(
    model: Replayable,
    branches: Branches,
    draw: Callable[[], Step],
    count: int,
    generator: torch.Generator | None,
) -> Iterator[Step]:
    """Yields `count` results of `draw`, for `branches` that have taken their first step.

    `draw` moves them on, and keeps no state of its own.
    """
    captured = _capture(model, branches, draw, generator) if count >= FEWEST_STEPS else None
    for number in range(count):
        if captured is None:
            yield draw()
        else:
            step = captured.replay() if number else captured.result
            yield Step._make(None if x is None else x.clone() for x in step)


def _capture(
    model: Replayable,
    branches: Branches,
    draw: Callable[[], Step],
    generator: torch.Generator | None,
) -> CapturedStep[Step] | None:
    """If it succeeds, it has taken a step."""
    is_learning = model.training or torch.is_grad_enabled()
    if is_learning or not can_capture(model.device):
        return None
    if not model.capturable or model in _eager_models:
        return None
    try:
        if not branches.has_static_shapes:
            raise NotCapturedError("the model attends without the decoding kernel")
        pool = GraphPool(model.device)
        return CapturedStep(pool, draw, branches.state, generator, CHANGED_DRAWS)
    except NoRoomError:  # so large a step gains little from a graph, and a smaller one may follow
        return None
    except NotCapturedError as error:
        _eager_models.add(model)
        error.report("roll-outs")
        return None
