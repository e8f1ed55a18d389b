"""The cases on which a fast back end of any attention is compared with the reference."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial, as_compared

BATCH = 2
HEADS = 2
# Of the check at a first use: two blocks of the largest tile, and part of a third.
FIRST_LENGTH = 133
# The lengths and head sizes of a full check.
SIZES = ((37, 16), (130, 64), (65, 20), (33, 128))
DROPOUT_SEED = 0x9E3779B9


class Extras(NamedTuple):
    """What one attention takes beside the common arguments."""

    keywords: Mapping[str, object]
    leaves: list[Tensor]  # whose gradients are compared too


# From the draws, the length, and whether to take the op's less usual options.
MakeExtras = Callable[[Draws, int, bool], Extras]


class _FixedDropoutSeed(TorchFunctionMode):
    """Answers an attention's draw of a seed, so that the user's generator is never touched.

    Saving and restoring the generator would not do, as another thread may draw from it meanwhile.
    """

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if function is torch.randint:
            return torch.full((), DROPOUT_SEED, device=kwargs["device"])
        return function(*args, **kwargs)


def attention_probe(attention: Callable[..., Tensor], make_extras: MakeExtras) -> Probe:
    def run(trial: Trial, length: int, dim: int, is_unusual: bool, backend: str) -> list[Tensor]:
        draws = Draws(trial.device)

        def random_heads(count: int) -> Tensor:
            values = 2 * draws.uniform(BATCH, count, length, dim) - 1
            return as_compared(values, trial.dtype, backend).requires_grad_()

        key_heads = 1 if is_unusual else HEADS
        q = random_heads(HEADS)
        k = random_heads(key_heads)
        v = random_heads(key_heads)
        extras = make_extras(draws, length, is_unusual)
        with _FixedDropoutSeed():
            out = attention(
                q,
                k,
                v,
                draws.times(BATCH, length),
                lengths=torch.tensor([length, 5], device=trial.device),
                causal=not is_unusual,
                window=length // 3 if is_unusual else None,
                dropout_p=0.2 if is_unusual else 0.0,
                backend=backend,
                **extras.keywords,
            )
        leaves = [q, k, v, *extras.leaves]
        grad_out = random_heads(HEADS)
        return [out, *torch.autograd.grad(out, leaves, grad_out, materialize_grads=True)]

    def cases(trial: Trial) -> Iterator[Case]:
        least_length = trial.forced.least_length if trial.forced else 0
        sizes = SIZES if trial.full else [(least_length + FIRST_LENGTH, trial.width)]
        for length, dim in sizes:
            for is_unusual in (False, True):
                yield functools.partial(run, trial, length, dim, is_unusual)

    return Probe(cases)
