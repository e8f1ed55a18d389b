"""The cases on which the decoding kernel is compared with the reference."""

import functools
from collections.abc import Callable, Iterator
from typing import Literal, Protocol

import torch
from torch import Tensor

from tppkernels.ops.decoding import rules
from tppkernels.ops.decoding.state import MarkedKeys, Rule
from tppkernels.ops.lag_table import builder
from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial, decay

BATCH = 2
HEADS = 2
LENGTH = 37
STEPS = 3
WINDOW = 30

Attention = Literal["hawkes", "lag_bias", "gsm"]


class _Decoder(Protocol):
    def step(self, q: Tensor, new: MarkedKeys, number: Tensor) -> Tensor: ...


def _rule(attention: Attention, draws: Draws) -> Rule:
    if attention == "gsm":
        return rules.gsm_rule(is_bias=False)
    phi = decay(draws.uniform(HEADS, 3))
    table = builder.build({"phi": phi}, 2.0 * LENGTH, signed=False, device=draws.device)
    if attention == "hawkes":
        return rules.hawkes_rule(table, HEADS)
    return rules.lag_bias_rule(table, HEADS, is_silu=False)


def probe(make_decoder: Callable[..., _Decoder]) -> Probe:
    def run(trial: Trial, attention: Attention, samples: int, backend: str) -> list[Tensor]:
        draws = Draws(trial.device)

        def random_heads(count: int) -> Tensor:
            values = 2 * draws.uniform(BATCH, HEADS, count, trial.width) - 1
            return values.to(trial.dtype)

        def random_keys(times: Tensor) -> MarkedKeys:
            count = times.shape[1]
            marks = draws.types(BATCH, count)
            if attention == "gsm":
                marks = 50 + 50 * draws.uniform(BATCH, count, 3)  # widths that span the history
            return MarkedKeys(random_heads(count), random_heads(count), times.double(), marks)

        history = random_keys(draws.times(BATCH, LENGTH))
        lengths = torch.tensor([LENGTH, 0], device=trial.device)
        rule = _rule(attention, draws)
        decoder = make_decoder(rule, history, lengths, samples, STEPS, WINDOW, backend)
        times = history.times[:, -1:]
        results = []
        for number in torch.arange(STEPS, device=trial.device):
            times = times + draws.uniform(BATCH, samples)
            results.append(decoder.step(random_heads(samples), random_keys(times), number))
        return results

    def cases(trial: Trial) -> Iterator[Case]:
        yield functools.partial(run, trial, "hawkes", 1)
        yield functools.partial(run, trial, "hawkes", 70)
        yield functools.partial(run, trial, "lag_bias", 9)
        yield functools.partial(run, trial, "gsm", 9)

    return Probe(cases)
