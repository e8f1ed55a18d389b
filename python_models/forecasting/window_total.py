"""The sums over all sequences of what `expect` says of each."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from python_models.forecasting.expectation import Expectation
from python_models.forecasting.spread import Sums, with_level


@dataclass(frozen=True)
class WindowTotal:
    counts: Tensor  # [S]: the events in each future, at the forecast level
    amounts: Tensor  # [S]
    on_paths: Tensor  # [paths]: the expected events on each path of the level
    sequences: int = 0
    alive: float = 0.0  # the sequences that are expected not to have ended
    active: float = 0.0  # and to have an event
    expected: float = 0.0  # events
    amount: float = 0.0  # of those events
    value: float = 0.0  # discounted

    @classmethod
    def empty(cls, samples: int, paths: int) -> Self:
        zeros = torch.zeros(samples, dtype=torch.float64)
        return cls(counts=zeros, amounts=zeros, on_paths=zeros.new_zeros(paths))

    @classmethod
    def of(cls, expected: Expectation, on_paths: Tensor) -> Self:
        counts = expected.counts
        amount = expected.amount
        return cls(
            counts=counts.totals,
            amounts=torch.zeros_like(counts.totals) if amount is None else amount.totals,
            on_paths=on_paths,
            sequences=len(expected.chance),
            alive=float(expected.alive.sum()),
            active=float(expected.any_chance.sum()),
            expected=float(counts.mean.sum()),
            amount=0.0 if amount is None else float(amount.mean.sum()),
            value=0.0 if expected.value is None else float(expected.value.sum()),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(**{name: x + getattr(other, name) for name, x in vars(self).items()})

    def drawn(self) -> Sums:
        """[paths]: the total on each path of the level."""
        factors = self.on_paths / self.expected if self.expected else torch.ones_like(self.on_paths)
        return with_level(Sums(self.counts, self.amounts).repeated(len(factors)), factors)
