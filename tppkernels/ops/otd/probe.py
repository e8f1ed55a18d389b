"""The case on which a fast back end of `otd` is compared with the reference."""

import functools
from collections.abc import Callable, Iterator

from torch import Tensor

from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial


def probe(otd: Callable[..., Tensor]) -> Probe:
    def run(sides: tuple[Tensor, ...], backend: str) -> list[Tensor]:
        return [otd(*sides, [0.1, 1, 3], backend=backend)]

    def cases(trial: Trial) -> Iterator[Case]:
        draws = Draws(trial.device)
        for events in (12, 25, 40):  # each has a CUDA kernel of its own
            a = (draws.times(8, events), draws.types(8, events))
            b = (draws.times(8, events), draws.types(8, events))
            yield functools.partial(run, (*a, *b))

    return Probe(cases)
