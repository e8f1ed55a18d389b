"""The cases on which the decoding kernel is compared with the reference."""

import functools
from collections.abc import Callable, Iterator
from typing import Protocol, get_args

import torch
from torch import Tensor

from tppkernels.ops.decoding import rules
from tppkernels.ops.decoding.state import Kind, MarkedKeys, Rule
from tppkernels.ops.lag_table import builder
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial, as_compared, decay

BATCH = 2
HEADS = 2
LENGTH = 133
STEPS = 3
WINDOW = 100
SAMPLES = 70  # a block of the largest tile, and part of a second
FULL_SAMPLES = (1, 9, SAMPLES)  # each has tiles of its own


class _Decoder(Protocol):
    def step(self, q: Tensor, new: MarkedKeys, number: Tensor) -> Tensor: ...


def _rule(kind: Kind, draws: Draws) -> Rule:
    if "gsm" in kind:
        return rules.gsm_rule(is_bias=kind == "gsm bias")
    names = ("phi", "key_phi", "value_phi") if kind == "three-kernel hawkes" else ("phi",)
    phis: dict[str, Phi] = {name: decay(draws.uniform(HEADS, 3)) for name in names}
    reach = 2.0 * LENGTH
    table = builder.build(phis, reach, signed=False, device=draws.device).table(reach)
    if "hawkes" in kind:
        return rules.hawkes_rule(table, HEADS)
    return rules.lag_bias_rule(table, HEADS, is_silu=kind == "silu lag bias")


def probe(make_decoder: Callable[..., _Decoder]) -> Probe:
    def run(trial: Trial, kind: Kind, samples: int, backend: str) -> list[Tensor]:
        draws = Draws(trial.device)

        def random_heads(count: int) -> Tensor:
            values = 2 * draws.uniform(BATCH, HEADS, count, trial.width) - 1
            return as_compared(values, trial.dtype, backend)

        def random_keys(times: Tensor) -> MarkedKeys:
            count = times.shape[1]
            marks = draws.types(BATCH, count)
            if "gsm" in kind:
                # Widths that span the window, and factors that bring g near 1.
                sizes = torch.tensor([5.0, 5.0, 1000.0], dtype=torch.float32, device=trial.device)
                marks = sizes * (1 + draws.uniform(BATCH, count, 3))
            return MarkedKeys(random_heads(count), random_heads(count), times.double(), marks)

        history = random_keys(draws.times(BATCH, LENGTH))
        lengths = torch.tensor([LENGTH, 0], device=trial.device)
        rule = _rule(kind, draws)
        decoder = make_decoder(rule, history, lengths, samples, STEPS, WINDOW, backend)
        times = history.times[:, -1:]
        results = []
        for step in range(STEPS):
            # A tensor of its own. Triton would compile anew for a view that is aligned otherwise.
            number = torch.full((), step, device=trial.device)
            times = times + draws.uniform(BATCH, samples)
            results.append(decoder.step(random_heads(samples), random_keys(times), number))
        return results

    def cases(trial: Trial) -> Iterator[Case]:
        kinds = [kind for kind in get_args(Kind) if trial.kind in (None, kind)]
        for kind in kinds:
            for samples in FULL_SAMPLES if trial.full else [SAMPLES]:
                yield functools.partial(run, trial, kind, samples)

    return Probe(cases)
