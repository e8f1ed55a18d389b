"""Far tiles, on which phi is a product of low rank. The kernels are tested against this file.

Away from the diagonal, phi(t_i - t_j) is smooth in both times. With nodes tau_r across the times of
a block of queries, and their Lagrange basis l_r:

    phi[c_j](t_i - t_j) = sum_r l_r(t_i) phi[c_j](tau_r - t_j)

So a key takes a lookup for each node, and not for each query. The kernel of the query's type expands
across the keys' times in the same way, and the kernels share its nodes among a run of tiles: a panel.

A gradient goes back through the same sums. It is right for parameters to which phi responds
smoothly, and not for each coefficient of the table.
"""

import math

import torch
from torch import Tensor

from tppkernels.ops.lag_table.smoothness import NODES, WIDE_OCTAVES, lagrange_basis
from tppkernels.ops.lag_table.table import LagTable


def is_far(
    query_times: Tensor, key_times: Tensor, table: LagTable, rough: Tensor, is_wide: bool = False
) -> bool:
    """Whether a tile can be expanded on both sides, given that each query sees each key.

    `rough` is from `smoothness.rough_windows`, and `is_wide` if it is of wide windows.
    """
    lag_back = float(query_times.min() - key_times.max())
    lag_ahead = float(key_times.min() - query_times.max())
    least_lag = max(lag_back, lag_ahead)
    if least_lag <= 0:
        return False
    octaves = WIDE_OCTAVES if is_wide else 1
    # Then the sizes of one event's lags span no more octaves than a window does, and so lie in one.
    if max(_span(query_times), _span(key_times)) > (2**octaves - 1) * (table.unit + least_lag):
        return False
    # That window starts in the octave of the tile's least lag, or at most as many octaves on.
    octave = math.floor(math.log2(1 + least_lag / table.unit))
    side = 1 if lag_ahead > 0 else 0
    return not rough[side, octave : octave + octaves + 1].any()


def of_keys(table: LagTable, query_times: Tensor, key_times: Tensor, key_types: Tensor) -> Tensor:
    """[H, queries, keys]: phi[c_j](t_i - t_j) on a far tile."""
    nodes, basis = _expansion(query_times)
    lags = nodes + (query_times.min() - key_times[:, None])
    return basis @ table.of_types(lags, key_types).mT


def of_queries(
    table: LagTable, query_times: Tensor, key_times: Tensor, query_types: Tensor
) -> Tensor:
    """[H, queries, keys]: phi[c_i](t_i - t_j) on a far tile."""
    nodes, basis = _expansion(key_times)
    lags = (query_times[:, None] - key_times.min()) - nodes
    return table.of_types(lags, query_types) @ basis.T


def _span(times: Tensor) -> float:
    return float(times.max() - times.min())


def _expansion(times: Tensor) -> tuple[Tensor, Tensor]:
    """How long after the earliest time each node lies, and the basis [times, nodes]."""
    span = _span(times)
    # With a span of 0 all nodes are one, and any place will do.
    places = (times - times.min()) / span if span > 0 else torch.zeros_like(times)
    return span * times.new_tensor(NODES), lagrange_basis(places)
