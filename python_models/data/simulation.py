"""A multivariate Hawkes process with exponential kernels, drawn exactly by `tk.thinning`."""

import math
from collections.abc import Iterator, Sized
from typing import Annotated, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor

import tppkernels as tk
from python_models.settings import Record

Rate = Annotated[float, Field(ge=0, le=1e15)]


class HawkesProcess(Record):
    """rate_k(t) = base[k] + sum over earlier events j of jump[c_j][k] exp(-decay[k] (t - t_j))"""

    base: list[Rate] = Field(default=[0.2, 0.1, 0.05], min_length=1)
    jump: list[list[Rate]] = Field(default=[[0.5, 1.2, 0.0], [0.0, 0.5, 1.2], [0.6, 0.0, 0.2]])
    decay: Rate | list[Rate] = 2.0

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        rows: list[Sized] = [self.jump, *self.jump]
        if isinstance(self.decay, list):
            rows.append(self.decay)
        if any(len(row) != len(self.base) for row in rows):
            raise ValueError(
                f"with {len(self.base)} base rates, jump must be square and decay as long"
            )
        return self

    def events(self, count: int, generator: torch.Generator) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields the gaps and types [count] of one event after another, from an empty history."""
        base = torch.tensor(self.base)
        jump = torch.tensor(self.jump)
        decay = torch.tensor(self.decay)
        excited = torch.zeros(count, len(base))
        while True:
            intensity = tk.intensity.ExpDecay(base, excited, decay)
            gaps, types = tk.thinning(intensity, generator=generator)
            yield gaps[:, 0].double(), types[:, 0]
            excited = excited * torch.exp(-decay * gaps.nan_to_num(posinf=0)) + jump[types[:, 0]]
            excited[gaps[:, 0] == math.inf] = 0
