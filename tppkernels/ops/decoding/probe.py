"""The cases on which the decoding kernel is compared with the reference."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.decoding import rules
from tppkernels.ops.decoding.state import Keys
from tppkernels.ops.lag_table import builder
from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial, decay

BATCH = 2
HEADS = 2
DIM = 16
LENGTH = 37
STEPS = 3


def probe(make_decoder: Callable[..., Any]) -> Probe:
    def run(trial: Trial, samples: int, backend: str) -> list[Tensor]:
        draws = Draws(trial.device)

        def heads(count: int) -> Tensor:
            return (2 * draws.uniform(BATCH, HEADS, count, DIM) - 1).to(trial.dtype)

        def keys(times: Tensor) -> Keys:
            count = times.shape[1]
            return Keys(heads(count), heads(count), times.double(), draws.types(BATCH, count))

        phi = decay(draws.uniform(HEADS, 3))
        rule = rules.hawkes_rule(
            builder.build({"phi": phi}, 2.0 * LENGTH, False, trial.device), HEADS
        )
        history = keys(draws.times(BATCH, LENGTH))
        lengths = torch.tensor([LENGTH, 0], device=trial.device)
        decoder = make_decoder(rule, history, lengths, samples, STEPS, None, backend)
        times = history.times[:, -1:]
        results = []
        for number in torch.arange(STEPS, device=trial.device):
            times = times + draws.uniform(BATCH, samples)
            results.append(decoder.step(heads(samples), keys(times), number))
        return results

    def cases(trial: Trial) -> Iterator[Case]:
        for samples in (1, 70):
            yield functools.partial(run, trial, samples)

    return Probe(cases)
