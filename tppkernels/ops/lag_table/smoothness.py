"""Where a table is smooth enough to be replaced by a polynomial, in plain PyTorch.

A lag's size is 1 + |lag| / unit, as in knots.py. Each octave of sizes starts four windows. Each
reaches to twice the next one's start, so any interval from a size to its double lies in one of them.
A window is smooth if the polynomial through the table's values at its NODES meets the table in every
piece of it. So a narrow peak or a kink is found wherever the knots have it.

In half precision there are also wide windows, which reach to four times the next one's start. The
polynomial may miss those by a fraction of the rounding that the attention's weights get anyway.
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
WIDE_OCTAVES = 2  # that a wide window spans. A narrow one spans 1


def lagrange_basis(places: Tensor) -> Tensor:
    """[..., NODE_COUNT]: the weight of each node's value, at these places in [0, 1]."""
    weights = []
    for node in NODES:
        factors = [(places - other) / (node - other) for other in NODES if other != node]
        weights.append(torch.stack(factors).prod(0))
    return torch.stack(weights, -1)


def wide_tolerance_of(dtype: torch.dtype) -> float | None:
    """For an attention in that dtype. None if it has no wide windows."""
    return torch.finfo(dtype).eps / 8 if dtype.itemsize == 2 else None


def checks_per_window(octave_bits: int, is_wide: bool = False) -> int:
    """One or two for each of the window's narrowest pieces."""
    return (8 if is_wide else 4) << max(octave_bits, 3)


def octaves_of(pieces_per_side: int, octave_bits: int) -> int:
    """Those that the table has, and as many more as a window spans."""
    return math.ceil(pieces_per_side / 2**octave_bits) + WIDE_OCTAVES


def rough_windows(table: LagTable, tolerance: float, wide_tolerance: float | None = None) -> Tensor:
    """[sides, octaves, WINDOWS_PER_OCTAVE]: whether any kernel misses `tolerance` in the window.

    An error counts relative to max(1, |phi|). With a `wide_tolerance` the windows are wide, and an
    error may also be that share of the largest |phi| at the window's nodes, or of 1 if that is less.
    Windows are cut off at `table.max_lag`.
    """
    is_wide = wide_tolerance is not None
    sides = 2 if table.signed else 1
    pieces_per_side = table.coefficients.shape[3] // sides
    octaves = octaves_of(pieces_per_side, table.octave_bits)
    octave = torch.arange(octaves, dtype=torch.float64).exp2()[:, None, None]
    window = torch.arange(WINDOWS_PER_OCTAVE, dtype=torch.float64)[:, None]
    largest = 1 + table.max_lag / table.unit
    start = (octave * (1 + window / WINDOWS_PER_OCTAVE)).clamp(max=largest)
    next_start = octave * (1 + (window + 1) / WINDOWS_PER_OCTAVE)
    end = (2 ** (WIDE_OCTAVES if is_wide else 1) * next_start).clamp(max=largest)
    nodes = torch.tensor(NODES, dtype=torch.float64)
    check_count = checks_per_window(table.octave_bits, is_wide)
    checks = torch.linspace(0, 1, check_count, dtype=torch.float64)

    rough = []
    for side in table.coefficients.detach().chunk(sides, dim=3):
        one_sided = dataclasses.replace(table, coefficients=side, signed=False)
        at_nodes = _read(one_sided, sizes=start + (end - start) * nodes)
        at_checks = _read(one_sided, sizes=start + (end - start) * checks)
        misses = at_nodes @ lagrange_basis(checks).T - at_checks
        allowed = tolerance * at_checks.abs().clamp(min=1)
        if wide_tolerance is not None:
            size = at_nodes.abs().amax(-1, keepdim=True).clamp(max=1)
            allowed = allowed.maximum(wide_tolerance * size)
        is_met = misses.abs() <= allowed
        rough.append(~is_met.all(-1).all(0))
    return torch.stack(rough)


def _read(table: LagTable, sizes: Tensor) -> Tensor:
    """[every kernel, head and type, *sizes.shape]."""
    networks = table.coefficients.flatten(0, 2)[None, None].cpu()
    values = dataclasses.replace(table, coefficients=networks)((sizes.flatten() - 1) * table.unit)
    return values.view(-1, *sizes.shape)
