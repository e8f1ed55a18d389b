"""OTD as one full edit table per type. A cell holds what matching saves over deleting all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks


class Side(NamedTuple):
    times: Tensor  # [B, N]
    types: Tensor
    lengths: Tensor | None

    def real(self) -> Tensor:
        every = torch.ones_like(self.types, dtype=torch.bool)
        return every if self.lengths is None else checks.present(self.lengths, every.shape[1])


def _of_type(side: Side, kind: Tensor, padding: float) -> tuple[Tensor, Tensor]:
    """The times of one type, moved to the front, and the positions that they came from."""
    own = (side.types == kind) & side.real()
    order = torch.argsort(~own, dim=1, stable=True)[:, : int(own.sum(1).max())]
    return side.times.double().masked_fill(~own, padding).gather(1, order), order


def _walk_back(table: list[list[float]]) -> list[tuple[int, int]]:
    i, j, pairs = len(table) - 1, len(table[0]) - 1, []
    while i and j:
        if table[i][j] == table[i - 1][j]:
            i -= 1
        elif table[i][j] == table[i][j - 1]:
            j -= 1
        else:
            i, j = i - 1, j - 1
            pairs.append((i, j))
    return pairs


def otd(
    a: Side, b: Side, reach: Tensor, move_cost: float, align: bool
) -> tuple[Tensor, Tensor | None]:
    """reach [C] is 2 cost / move_cost."""
    events = a.real().sum(1, keepdim=True), b.real().sum(1, keepdim=True)
    everything = reach / 2 * (events[0] + events[1])
    left = everything.clone()
    partners = (
        torch.full((*left.shape, a.times.shape[1]), -1, device=left.device) if align else None
    )
    for kind in a.types[a.real()].unique():
        (times_a, from_a) = _of_type(a, kind, math.inf)
        (times_b, from_b) = _of_type(b, kind, -math.inf)
        rows = [left.new_zeros(*left.shape, times_b.shape[1] + 1)]
        for time in times_a.T:
            saving = reach[:, None] - (time[:, None] - times_b).abs()[:, None]
            best = torch.maximum(rows[-1][..., 1:], rows[-1][..., :-1] + saving).cummax(-1).values
            rows = [*(rows if align else ()), torch.nn.functional.pad(best, (1, 0))]
        left -= rows[-1][..., -1]
        if partners is not None:
            for pair, tables in enumerate(torch.stack(rows, 2).tolist()):
                for cost, table in enumerate(tables):
                    for i, j in _walk_back(table):
                        partners[pair, cost, from_a[pair, i]] = from_b[pair, j]
    return left.masked_fill(left <= everything * 1e-16 * events[0], 0) * move_cost, partners
