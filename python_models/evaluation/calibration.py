"""Whether what a model gives a chance of p happens a share p of the time."""

import torch
from torch import Tensor

LEVELS = 50  # at which `pce` compares
BINS = 20  # of equal width, for `ece`


def _nominal_levels(device: torch.device) -> Tensor:
    """[LEVELS]: 1 / LEVELS, 2 / LEVELS, and so on up to 1."""
    return torch.arange(1, LEVELS + 1, device=device) / LEVELS


def level_counts(levels: Tensor) -> Tensor:
    """[LEVELS]: how many of the gaps' levels [n] are at most each nominal level."""
    is_below = levels.clamp(0, 1)[:, None] <= _nominal_levels(levels.device)
    return is_below.sum(0).double()


def pce(counts: Tensor) -> float:
    """The probabilistic calibration error of the gaps, from summed `level_counts`."""
    shares = counts / counts[-1].clamp(min=1)
    return float((shares - _nominal_levels(counts.device)).abs().mean())


def overconfidence(probabilities: Tensor, types: Tensor) -> Tensor:
    """[BINS], from [n, K] and [n]: the summed chance of the likeliest type, less its hits."""
    chance, likeliest = probabilities.max(-1)
    bins = (chance * BINS).long().clamp(0, BINS - 1)  # NaN too must be a valid index
    excess = chance.double() - (likeliest == types).double()
    return excess.new_zeros(BINS).index_add(0, bins, excess)


def ece(excess: Tensor, events: float) -> float:
    """The expected calibration error of the types, from summed `overconfidence`."""
    return float(excess.abs().sum()) / max(events, 1)
