"""OTD as one full edit table per type. A cell holds what matching saves over deleting all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks


class Side(NamedTuple):
    """One of the two batches of sequences that are compared."""

    times: Tensor  # [B, N]
    types: Tensor
    lengths: Tensor | None

    def is_real(self) -> Tensor:
        """[B, N]: false in the padding."""
        if self.lengths is None:
            return torch.ones_like(self.types, dtype=torch.bool)
        return checks.present(self.lengths, self.types.shape[1])

    def select(self, rows: Tensor) -> "Side":
        lengths = None if self.lengths is None else self.lengths[rows]
        return Side(self.times[rows], self.types[rows], lengths)

    def cpu(self) -> "Side":
        lengths = None if self.lengths is None else self.lengths.cpu()
        return Side(self.times.cpu(), self.types.cpu(), lengths)


class Options(NamedTuple):
    reach: Tensor  # [C]: 2 cost / move_cost. Matching events further apart than this saves nothing
    move_cost: float
    all_pairs: bool
    return_alignment: bool


class Result(NamedTuple):
    distances: Tensor  # [pairs, C] float64
    partners: Tensor | None  # [pairs, C, N], if the alignment was asked for


def _of_type(side: Side, event_type: Tensor, padding: float) -> tuple[Tensor, Tensor]:
    """The times of one type, moved to the front, and the positions that they came from."""
    has_type = (side.types == event_type) & side.is_real()
    longest = int(has_type.sum(1).max())
    positions = torch.argsort(~has_type, dim=1, stable=True)[:, :longest]
    times = side.times.double().masked_fill(~has_type, padding)
    return times.gather(1, positions), positions


def _table_rows(times_a: Tensor, times_b: Tensor, options: Options) -> list[Tensor]:
    """Each is [pairs, C, M + 1]. Only the last is kept, unless the alignment needs them all."""
    reach = options.reach
    rows = [reach.new_zeros(len(times_a), len(reach), times_b.shape[1] + 1)]
    for time in times_a.T:
        above = rows[-1]
        saving = reach[:, None] - (time[:, None] - times_b).abs()[:, None]
        best = torch.maximum(above[..., 1:], above[..., :-1] + saving).cummax(-1).values
        if not options.return_alignment:
            rows.clear()
        rows.append(torch.nn.functional.pad(best, (1, 0)))
    return rows


def _walk_back(table: list[list[float]]) -> list[tuple[int, int]]:
    """The matched events (i, j), from the last to the first."""
    i = len(table) - 1
    j = len(table[0]) - 1
    matches = []
    while i and j:
        if table[i][j] == table[i - 1][j]:
            i -= 1
        elif table[i][j] == table[i][j - 1]:
            j -= 1
        else:
            i -= 1
            j -= 1
            matches.append((i, j))
    return matches


def _in_all_pairs(a: Side, b: Side) -> tuple[Side, Side]:
    """Each row of a beside each row of b."""
    pairs = torch.arange(len(a.times) * len(b.times), device=a.times.device)
    rows_b = max(len(b.times), 1)
    return a.select(pairs // rows_b), b.select(pairs % rows_b)


def otd(a: Side, b: Side, options: Options) -> Result:
    if options.all_pairs:
        a, b = _in_all_pairs(a, b)
    events_a = a.is_real().sum(1, keepdim=True)
    events_b = b.is_real().sum(1, keepdim=True)
    # Costs are in units of `move_cost` until the end.
    deleting_all = options.reach / 2 * (events_a + events_b)
    distances = deleting_all.clone()
    partners = None
    if options.return_alignment:
        partners = torch.full((*distances.shape, a.times.shape[1]), -1, device=distances.device)

    for event_type in a.types[a.is_real()].unique():
        times_a, positions_a = _of_type(a, event_type, padding=math.inf)
        times_b, positions_b = _of_type(b, event_type, padding=-math.inf)
        rows = _table_rows(times_a, times_b, options)
        distances -= rows[-1][..., -1]
        if partners is not None:
            for pair, tables in enumerate(torch.stack(rows, 2).tolist()):
                for cost, table in enumerate(tables):
                    for i, j in _walk_back(table):
                        partners[pair, cost, positions_a[pair, i]] = positions_b[pair, j]

    is_rounding_error = distances <= deleting_all * 1e-16 * events_a
    return Result(distances.masked_fill(is_rounding_error, 0) * options.move_cost, partners)
