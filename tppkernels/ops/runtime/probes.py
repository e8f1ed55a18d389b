"""Compares a fast back end with the reference, on the small cases that each op supplies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

TOLERANCES = {torch.float32: 2e-3, torch.float16: 2e-2, torch.bfloat16: 8e-2}

Case = Callable[[str], list[Tensor]]  # from a back end's name to its results


class Trial(NamedTuple):
    """Where an op is tried."""

    device: torch.device
    dtype: torch.dtype
    full: bool = False  # whether to try more sizes than a first use has time for


class Probe(NamedTuple):
    cases: Callable[[Trial], Iterator[Case]]
    wrong_share: float = 0.0  # of a result's numbers, that may miss the tolerance

    def failure(self, backend: str, trial: Trial) -> str | None:
        """What went wrong, if anything did. It leaves the random generators as they were."""
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast(trial.device.type, enabled=False),
        ):
            try:
                for case in self.cases(trial):
                    if mismatch := self._mismatch(case, backend, trial):
                        return mismatch
            except Exception as error:  # a compiler or a driver can raise anything
                return f"{type(error).__name__}: {str(error).strip()[-300:]}"
        return None

    def _mismatch(self, case: Case, backend: str, trial: Trial) -> str | None:
        actual_results = _results(case, backend, trial.device)
        expected_results = _results(case, "reference", trial.device)
        for n, (actual, expected) in enumerate(zip(actual_results, expected_results, strict=True)):
            errors = (actual - expected).abs()
            size = expected.abs().max()
            wrong = ~(errors <= TOLERANCES[trial.dtype] * size)
            if wrong.double().mean() > self.wrong_share:
                return f"result {n} is off by {errors.max():.3g} of {size:.3g}"
        return None


def _results(case: Case, backend: str, device: torch.device) -> list[Tensor]:
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        return [x.detach().cpu().double() for x in case(backend)]


def decay(rates: Tensor) -> Callable[[Tensor], Tensor]:
    """A simple lag kernel, with rates [H, K]."""
    return lambda lags: 0.5 + torch.exp(-rates[..., None] * lags.abs())


class Draws:
    """Random inputs for a case, the same each time."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.generator = torch.Generator().manual_seed(0)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device="cpu").to(self.device)

    def times(self, *shape: int) -> Tensor:
        return self.uniform(*shape).cumsum(-1)

    def types(self, *shape: int) -> Tensor:
        """Of three kinds."""
        return (3 * self.uniform(*shape)).long()
