"""Chooses a table's knots by trying ever finer ones. On a GPU, each try is a wait."""

import math

import torch
from torch import Tensor

from tppkernels.ops.lag_table import cpu, fitting
from tppkernels.ops.lag_table.fit import Fit
from tppkernels.ops.lag_table.knots import covering, nodes
from tppkernels.ops.lag_table.phi import Phi, first_name
from tppkernels.ops.lag_table.tolerance import USUAL, Accuracy, report


def fit(
    phis: dict[str, Phi],
    reach: float,
    signed: bool,
    device: torch.device,
    used_types: tuple[Tensor, ...] = (),
    accuracy: Accuracy = USUAL,
) -> Fit:
    """The first that meets the tolerance, or else the finest that is allowed."""
    spacing, tolerance = accuracy
    while True:
        knots = covering(reach, spacing, signed)
        tried = fitting.fit(phis, knots, device, used_types)
        worst = tried.errors.read()
        if worst.error <= tolerance:
            break
        finer = knots.finer(worst.piece)
        if finer is None or not math.isfinite(worst.error):
            lag = float(nodes(knots, cpu.CPU)[worst.piece, 0])
            report(first_name(phis), worst.error, lag, tolerance, tried.coefficients)
            break
        spacing = finer
    return tried if worst is tried.errors else tried._replace(errors=worst)
