"""The case on which a fast back end of `consensus` is compared with the reference."""

from collections.abc import Callable, Iterator

from torch import Tensor

from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial


def probe(consensus: Callable[..., tuple[Tensor, ...]]) -> Probe:
    def cases(trial: Trial) -> Iterator[Case]:
        draws = Draws(trial.device)
        times = draws.times(2, 8, 12)
        types = draws.types(2, 8, 12)
        yield lambda backend: list(consensus(times, types, backend=backend))
        # More samples than a warp has threads, and a fixed length.
        many = draws.times(1, 40, 4), draws.types(1, 40, 4)
        yield lambda backend: list(consensus(*many, num_events=4, backend=backend))

    return Probe(cases)
