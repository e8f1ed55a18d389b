"""Customers leave and cases close: the chance that an event is its sequence's last."""

import torch
from torch import Tensor, nn

from python_models.censoring import kinds_of_ending
from python_models.events.scope import Scope

SLOPES = 3  # one on each of `ending_inputs`


def ending_inputs(repeats: Tensor, ages: Tensor, gaps: Tensor) -> Tensor:
    """[..., SLOPES], in the dtype of `gaps`: an event's place, age and gap on log scales."""
    return torch.stack([repeats.to(gaps), ages.to(gaps), gaps.clamp(min=0)], -1).log1p()


class Ending(nn.Module):
    """Log odds from an event's type, whether it is the first, its place, age and gap.

    `odds` are the starting values, in the order of `kinds_of_ending`.
    """

    def __init__(self, odds: list[float]) -> None:
        super().__init__()
        self.by_kind = nn.Parameter(torch.tensor(odds))
        self.slopes = nn.Parameter(torch.zeros(SLOPES))

    def forward(self, scope: Scope) -> Tensor:
        """[B, N]"""
        repeats = scope.repeats
        inputs = ending_inputs(repeats, scope.ages, scope.gaps)
        return self.by_kind[kinds_of_ending(scope.types, repeats)] + inputs @ self.slopes
