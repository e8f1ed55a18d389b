"""The case on which a fast back end of `otd` is compared with the reference."""

from collections.abc import Callable, Iterator

from torch import Tensor

from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial


def probe(otd: Callable[..., Tensor]) -> Probe:
    def cases(trial: Trial) -> Iterator[Case]:
        draws = Draws(trial.device)
        a = (draws.times(8, 12), draws.types(8, 12))
        b = (draws.times(8, 12), draws.types(8, 12))
        yield lambda backend: [otd(*a, *b, [0.1, 1, 3], backend=backend)]

    return Probe(cases)
