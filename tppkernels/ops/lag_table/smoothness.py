"""Where a table is smooth enough to be replaced by a polynomial, in plain PyTorch.

A lag's size is 1 + |lag| / unit, as in knots.py. Each octave of sizes starts four windows. Each
reaches to twice the next one's start, so any interval from a size to its double lies in one of them.
A window is smooth if the polynomial through the table's values at its NODES meets the table in every
piece of it. So a narrow peak or a kink is found wherever the knots have it.
"""

import dataclasses
import math

import torch
from torch import Tensor

from tppkernels.ops.lag_table.table import LagTable

NODE_COUNT = 8  # `kNodes` in csrc/lag_table/chebyshev.h
# Chebyshev's, on [0, 1].
NODES = tuple((1 - math.cos(math.pi * (r + 0.5) / NODE_COUNT)) / 2 for r in range(NODE_COUNT))
WINDOWS_PER_OCTAVE = 4


def lagrange_basis(places: Tensor) -> Tensor:
    """[..., NODE_COUNT]: the weight of each node's value, at these places in [0, 1]."""
    weights = []
    for node in NODES:
        factors = [(places - other) / (node - other) for other in NODES if other != node]
        weights.append(torch.stack(factors).prod(0))
    return torch.stack(weights, -1)


def checks_per_window(octave_bits: int) -> int:
    """About two for each of the window's narrowest pieces."""
    return 4 << max(octave_bits, 3)


def octaves_of(pieces_per_side: int, octave_bits: int) -> int:
    """Those that the table has, and one more, so that each of them has a next."""
    return math.ceil(pieces_per_side / 2**octave_bits) + 1


def rough_windows(table: LagTable, tolerance: float) -> Tensor:
    """[sides, octaves, WINDOWS_PER_OCTAVE]: whether any kernel misses `tolerance` in the window.

    An error counts relative to max(1, |phi|). Windows are cut off at `table.max_lag`.
    """
    sides = 2 if table.signed else 1
    pieces_per_side = table.coefficients.shape[3] // sides
    octaves = octaves_of(pieces_per_side, table.octave_bits)
    octave = torch.arange(octaves, dtype=torch.float64).exp2()[:, None, None]
    window = torch.arange(WINDOWS_PER_OCTAVE, dtype=torch.float64)[:, None]
    largest = 1 + table.max_lag / table.unit
    start = (octave * (1 + window / WINDOWS_PER_OCTAVE)).clamp(max=largest)
    end = (2 * octave * (1 + (window + 1) / WINDOWS_PER_OCTAVE)).clamp(max=largest)
    nodes = torch.tensor(NODES, dtype=torch.float64)
    checks = torch.linspace(0, 1, checks_per_window(table.octave_bits), dtype=torch.float64)

    rough = []
    for side in table.coefficients.detach().chunk(sides, dim=3):
        one_sided = dataclasses.replace(table, coefficients=side, signed=False)
        at_nodes = _read(one_sided, sizes=start + (end - start) * nodes)
        at_checks = _read(one_sided, sizes=start + (end - start) * checks)
        misses = at_nodes @ lagrange_basis(checks).T - at_checks
        is_met = misses.abs() <= tolerance * at_checks.abs().clamp(min=1)
        rough.append(~is_met.all(-1).all(0))
    return torch.stack(rough)


def _read(table: LagTable, sizes: Tensor) -> Tensor:
    """[every kernel, head and type, *sizes.shape]."""
    networks = table.coefficients.flatten(0, 2)[None, None].cpu()
    values = dataclasses.replace(table, coefficients=networks)((sizes.flatten() - 1) * table.unit)
    return values.view(-1, *sizes.shape)
