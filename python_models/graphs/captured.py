"""A step as a CUDA graph, whose first replay was checked against the eager step."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, NoReturn, TypeVar

import torch
from torch import Tensor

from python_models.errors import notify
from python_models.graphs.pool import SWITCH, GraphPool
from tppkernels import BackendWarning
from tppkernels.ops.runtime import deferred
from tppkernels.ops.runtime.warn import warn

Result = TypeVar("Result", bound=Iterable[Tensor | None])

TOLERANCE = 1e-3  # of a tensor's largest entry. Atomic additions change the last bits of a sum
NOISE = 1e-6  # of the largest of all gradients. One that should be 0 holds only rounding
_WAIT_MESSAGE = "called a synchronizing CUDA operation"


class NotCapturedError(Exception):
    """The step has not been taken, and is to run eagerly. The message is the reason."""

    def report(self, steps: str) -> None:
        """`steps` names them, as the subject of a sentence."""
        notify(f"{steps} run without CUDA graphs, and so more slowly: {self}")


class NoRoomError(NotCapturedError):
    def __init__(self) -> None:
        super().__init__("the GPU has too little memory for them")


class MismatchError(NotCapturedError):
    def report(self, steps: str) -> None:
        advice = f"{SWITCH}=0 turns graphs off"
        warn(f"{steps} run without CUDA graphs: {self}. {advice}", BackendWarning)


class _Snapshot(NamedTuple):
    """All that a step changes."""

    state: Sequence[Tensor]
    values: list[Tensor]
    random_states: dict[torch.Generator, Tensor]

    @classmethod
    def of(cls, state: Sequence[Tensor], generators: list[torch.Generator]) -> "_Snapshot":
        random_states = {generator: generator.get_state() for generator in generators}
        return cls(state, _copies(state), random_states)

    @torch.no_grad()
    def restore(self) -> None:
        for tensor, value in zip(self.state, self.values, strict=True):
            tensor.copy_(value)
        for generator, random_state in self.random_states.items():
            generator.set_state(random_state)


class CapturedStep(Generic[Result]):
    """Building it takes the step once. `result` is that of the latest step.

    The step runs eagerly, is undone, is captured, and is replayed with the same random numbers.

    Args:
        pool: Holds the graph. After a `NotCapturedError`, all its graphs have ended.
        step: Its Python does not run in a replay, so it must do the same each time.
        state: Gives every tensor that the step may write in place.
        generator: The step's, if it draws from another than the device's default.
        outliers: The share of a tensor's entries that may differ, as when rounding changes a draw.
        gradients: Views of the state. Adam rescales each, so each must agree on its own scale.

    Raises:
        NotCapturedError: The state and the generators are then as they were.
    """

    result: Result

    def __init__(
        self,
        pool: GraphPool,
        step: Callable[[], Result],
        state: Callable[[], Sequence[Tensor]],
        generator: torch.Generator | None = None,
        outliers: float = 0.0,
        gradients: Sequence[Tensor] = (),
    ) -> None:
        self._pool = pool
        generators = [pool.default_generator] + ([] if generator is None else [generator])
        before = None
        try:
            before = _Snapshot.of(state(), generators)
            with pool.on_own_stream():
                expected = _copies([*step(), *before.state])
                expected_gradients = _copies(gradients)
            if list(map(id, state())) != list(map(id, before.state)):
                raise NotCapturedError(
                    "a step replaces a buffer, and does not write to it in place"
                )
            self._settle_checks()
            before.restore()
            self._capture(step, generator)
            self._check_first_replay(before.state, expected, outliers)
            if not _gradients_agree(gradients, expected_gradients):
                self._refuse_replay()
        except (NotCapturedError, torch.OutOfMemoryError) as error:
            pool.clear()
            if before is not None:
                before.restore()
            if isinstance(error, NotCapturedError):
                raise
            raise NoRoomError from None

    def replay(self) -> Result:
        """Takes the step again. The next `deferred.read` runs its checks."""
        self._graph.replay()
        for check in self._checks:
            deferred.check_later(check.value, check.judge)
        return self.result

    def _settle_checks(self) -> None:
        deferred.read(torch.empty(0, device=self._pool.device))

    def _capture(self, step: Callable[[], Result], generator: torch.Generator | None) -> None:
        try:
            with deferred.collecting_captured_checks() as self._checks:
                self._graph, self.result = self._pool.capture(step, generator)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # the step has just run eagerly, so the capture is the cause
            raise NotCapturedError(_reason_for(error)) from None

    def _check_first_replay(
        self, state: Sequence[Tensor], expected: list[Tensor], outliers: float
    ) -> None:
        self._graph.replay()
        found = [x for x in (*self.result, *state) if x is not None]
        if not _all_agree(found, expected, outliers):
            self._refuse_replay()

    def _refuse_replay(self) -> NoReturn:
        with contextlib.suppress(ValueError):  # an alarm that only the faulty replay has set
            self._settle_checks()
        raise MismatchError("a first replay differed from the eager step")


def _reason_for(error: Exception) -> str:
    if _WAIT_MESSAGE in str(error):
        return "the model waits for the GPU within a step"
    first_line = str(error).partition("\n")[0]
    return f"a capture failed with {type(error).__name__}: {first_line}"


def _copies(tensors: Iterable[Tensor | None]) -> list[Tensor]:
    return [x.detach().clone() for x in tensors if x is not None]


@torch.no_grad()
def _all_agree(found: list[Tensor], expected: list[Tensor], outliers: float) -> bool:
    if [x.shape for x in found] != [x.shape for x in expected]:
        return False
    pairs = zip(found, expected, strict=True)
    verdicts = [_differs(x, wanted).sum() <= outliers * x.numel() for x, wanted in pairs]
    return bool(torch.stack(verdicts).all())


@torch.no_grad()
def _gradients_agree(found: Sequence[Tensor], expected: list[Tensor]) -> bool:
    if not expected:
        return True
    noise = NOISE * _largest(torch.cat([x.flatten() for x in expected]))
    pairs = zip(found, expected, strict=True)
    return not torch.stack([_differs(x, wanted, noise).any() for x, wanted in pairs]).any()


def _largest(x: Tensor) -> Tensor:
    return x.nan_to_num(nan=0, posinf=0, neginf=0).abs().amax()


def _differs(found: Tensor, expected: Tensor, noise: Tensor | float = 0.0) -> Tensor:
    if not expected.is_floating_point() or expected.numel() == 0:
        return found != expected
    is_near = (found - expected).abs() <= TOLERANCE * _largest(expected) + noise
    return ~(is_near | (found == expected) | (found.isnan() & expected.isnan()))
