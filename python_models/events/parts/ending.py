"""Customers leave and cases close: the chance that an event is its sequence's last."""

import torch
from torch import Tensor, nn

from python_models.events.scope import Scope


class Ending(nn.Module):
    """Log odds from an event's type, whether it is the first, its place, age and gap.

    `odds` are the starting values, in the order of `Waits.kinds`.
    """

    def __init__(self, odds: list[float]) -> None:
        super().__init__()
        self.by_kind = nn.Parameter(torch.tensor(odds))
        self.slopes = nn.Parameter(torch.zeros(3))

    def forward(self, scope: Scope) -> Tensor:
        """[B, N]"""
        repeats = scope.repeats
        clocks = torch.stack([repeats.float(), scope.ages.float(), scope.gaps.clamp(min=0)], -1)
        return self.by_kind[2 * scope.types + (repeats > 0)] + clocks.log1p() @ self.slopes
