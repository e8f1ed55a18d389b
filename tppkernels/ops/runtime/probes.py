"""Compares a fast back end with the reference, on the small cases that each op supplies."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.runtime import isolation

TOLERANCES = {torch.float32: 2e-3, torch.float16: 2e-2, torch.bfloat16: 8e-2}
# As the CUDA driver, cuBLAS, torch's CPU allocator and the system word it.
_OUT_OF_MEMORY = (
    "out of memory",
    "alloc_failed",
    "can't allocate memory",
    "cannot allocate memory",
)

Case = Callable[[str], list[Tensor]]  # from a back end's name to its results


class ForcedTile(NamedTuple):
    loop: str  # the name of a Triton kernel
    tile: Hashable
    least_length: int = 0  # of a call that would choose it


class Trial(NamedTuple):
    """The device, dtype and sizes on which an op is tried."""

    device: torch.device
    dtype: torch.dtype
    full: bool = False  # whether to try more sizes than a first use has time for
    width: int = 16  # the head size of a first use, which decides the tiles
    kind: Hashable = None  # for an op whose kinds have a verdict each. None leaves it to the probe
    forced: ForcedTile | None = None  # other loops choose their own


_running_trial: contextvars.ContextVar[Trial | None] = contextvars.ContextVar("trial", default=None)


def running_trial() -> Trial | None:
    """The trial of the check that this thread is making, if it is making one."""
    return _running_trial.get()


def poison(result: Tensor) -> None:
    """Spoils what a kernel is about to fill. Its memory may hold an earlier run's right answer."""
    result.fill_(torch.nan if result.is_floating_point() else torch.iinfo(result.dtype).min)


def poison_in_a_check(results: Iterable[Tensor]) -> None:
    if running_trial() is not None:
        for result in results:
            poison(result)


class NoVerdictError(RuntimeError):
    """A check could not be made, through no fault of the kernel."""


class Probe(NamedTuple):
    """An op's test cases, on which a back end must agree with the reference."""

    cases: Callable[[Trial], Iterator[Case]]
    wrong_share: float = 0.0  # the share of a result's numbers that may miss the tolerance

    def failure(self, backend: str, trial: Trial) -> str | None:
        """What is wrong with the back end, if anything is. It leaves the caller's state alone.

        Raises:
            NoVerdictError: if something else failed, such as the reference.
            torch.OutOfMemoryError: if memory ran out, whichever library found it so.
        """
        try:
            return isolation.run_isolated(lambda: self._failure(backend, trial), trial.device)
        except Exception as error:
            if is_out_of_memory(error):
                message = f"out of memory while checking the {backend} back end: {describe(error)}"
                raise torch.OutOfMemoryError(message) from error
            raise NoVerdictError(describe(error)) from error

    def _failure(self, backend: str, trial: Trial) -> str | None:
        _running_trial.set(trial)  # until the thread ends
        for case in self.cases(trial):
            # The reference goes first, so that no time is spent compiling if it cannot run.
            expected = _results(case, "reference")
            try:
                actual = _results_with_retry(case, backend)
            except Exception as error:  # a compiler or a driver can raise anything
                if is_out_of_memory(error):
                    raise
                return describe(error)
            if mismatch := self._mismatch(actual, expected, TOLERANCES[trial.dtype]):
                return mismatch
        return None

    def _mismatch(
        self, results: list[Tensor], expected_results: list[Tensor], tolerance: float
    ) -> str | None:
        for n, (actual, expected) in enumerate(zip(results, expected_results, strict=True)):
            if actual.shape != expected.shape:
                return f"result {n} has shape {list(actual.shape)}, not {list(expected.shape)}"
            errors = (actual - expected).abs()
            size = expected.abs().max()
            is_wrong = ~(errors <= tolerance * size)  # NaN is wrong too
            if is_wrong.double().mean() > self.wrong_share:
                return f"result {n} is off by {errors.max():.3g} of {size:.3g}"
        return None


def describe(error: Exception) -> str:
    """Its type and the end of its message, which is where a compiler gives the cause."""
    return f"{type(error).__name__}: {str(error).strip()[-300:]}"


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return any(words in str(error).lower() for words in _OUT_OF_MEMORY)


def _results(case: Case, backend: str) -> list[Tensor]:
    return [x.detach().cpu().double() for x in case(backend)]


def _results_with_retry(case: Case, backend: str) -> list[Tensor]:
    """One error may be chance, as when processes race for the files of Triton's cache."""
    with contextlib.suppress(Exception):
        return _results(case, backend)
    return _results(case, backend)


def as_compared(values: Tensor, dtype: torch.dtype, backend: str) -> Tensor:
    """An input in the dtype that is tried. The reference gets the same numbers in float64."""
    values = values.to(dtype)
    return values.double() if backend == "reference" else values


def decay(rates: Tensor) -> Callable[[Tensor], Tensor]:
    """A simple lag kernel, with rates [H, K]."""
    return lambda lags: 0.5 + torch.exp(-rates[..., None] * lags.abs())


class Draws:
    """Random inputs for a case, the same each time, and float32 whatever the default dtype."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.generator = torch.Generator().manual_seed(0)

    def uniform(self, *shape: int) -> Tensor:
        return self._on_cpu(shape).to(self.device)

    def times(self, *shape: int) -> Tensor:
        return self._on_cpu(shape).cumsum(-1).to(self.device)

    def types(self, *shape: int) -> Tensor:
        """Event types from 0 to 2."""
        return (3 * self.uniform(*shape)).long()

    def _on_cpu(self, shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float32, device="cpu")
