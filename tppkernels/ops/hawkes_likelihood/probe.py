"""The case on which a fast back end of `hawkes_likelihood` is compared with the reference."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial


def with_gradients(
    hawkes_likelihood: Callable[..., Tensor], draws: Draws, batch: int, length: int
) -> Case:
    events = (draws.times(batch, length), draws.types(batch, length))
    shapes = [(3,), (3, 3), (3,)]
    parameters = [(0.1 + draws.uniform(*shape)).requires_grad_() for shape in shapes]

    def run(backend: str) -> list[Tensor]:
        total = hawkes_likelihood(*events, *parameters, backend=backend)
        return [total, *torch.autograd.grad(total, parameters)]

    return run


def probe(hawkes_likelihood: Callable[..., Tensor]) -> Probe:
    def cases(trial: Trial) -> Iterator[Case]:
        yield with_gradients(hawkes_likelihood, Draws(trial.device), 2, 300)

    return Probe(cases)
