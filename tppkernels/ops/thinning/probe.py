"""The cases on which a fast back end of `thinning` is compared with the reference."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial, decay
from tppkernels.ops.thinning.families import ExpDecay, ExpLinear, Intensity, SoftplusLinear, Steps
from tppkernels.ops.thinning.readout import AttentionReadout

ROWS = 8


def _families(device: torch.device) -> list[Intensity]:
    draws = Draws(device)
    a = draws.uniform(ROWS, 3)
    b = draws.uniform(ROWS, 3)
    keys = draws.uniform(ROWS, 2, 12, 3)
    times = draws.times(ROWS, 12)
    types = draws.types(ROWS, 12)
    return [
        SoftplusLinear(-a, b),
        ExpLinear(-a, b),
        ExpDecay(a, b, a),
        ExpDecay(a, -b, a, softplus=True),
        Steps(torch.arange(12, dtype=torch.float32, device=device), keys[:, 0]),
        AttentionReadout(keys[:, :, 0], keys, keys, times, types, decay(b[:2]), -a),
    ]


def probe(thinning: Callable[..., tuple[Tensor, Tensor]]) -> Probe:
    def draw(family: Intensity, backend: str) -> list[Tensor]:
        generator = torch.Generator().manual_seed(0)
        start = torch.arange(ROWS, device=family.device) % 3 / 2
        return list(thinning(family, 16, start=start, generator=generator, backend=backend))

    def cases(trial: Trial) -> Iterator[Case]:
        for family in _families(trial.device):
            yield functools.partial(draw, family)

    # Rounding may tip a rare draw over a threshold.
    return Probe(cases, wrong_share=0.03)
