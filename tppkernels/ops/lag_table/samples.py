"""A shortcut to the table of a smooth network, which saves running it on hundreds of nodes.

Its values at a few Chebyshev points give a polynomial, and the cubic pieces of that polynomial are
linear in those values. The kernel takes this way only where the polynomial's two highest terms are
down to rounding, for every unit of the network.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from tppkernels.ops.lag_table.reference import FIT

COUNT = 32  # `Samples::kCount` in csrc/lag_table/args.h
LANES = 16  # the kernel reads whole vectors of up to this many columns
WIDEST_INPUTS = 10.0  # over a wider range, few networks are that smooth


class Samples(NamedTuple):
    inputs: Tensor  # [sides, COUNT]
    leftovers: Tensor  # [2, COUNT]: from the values to the two highest terms
    to_fit: Tensor  # [COUNT, 6 pieces and padding]: to the coefficients, the misses and the middles
    from_pieces: Tensor  # [4 pieces, COUNT]: the transpose of its first part


def samples_for(nodes: Tensor) -> Samples | None:
    """`nodes` [5, sides, pieces] are what the network is fed. None if the shortcut would not pay."""
    _, sides, pieces = nodes.shape
    positive = nodes[:, 0].T.double().numpy()
    end = positive[-1, -1]
    if 4 * pieces <= COUNT or not 1e-6 < end <= WIDEST_INPUTS:
        return None
    inputs = ((chebyshev.chebpts2(COUNT) + 1) / 2 * end).astype(np.float32)
    to_terms = np.linalg.inv(chebyshev.chebvander(2 * inputs.astype(float) / end - 1, COUNT - 1))
    at_nodes = chebyshev.chebvander(2 * positive / end - 1, COUNT - 1) @ to_terms
    at_nodes = at_nodes.transpose(2, 0, 1)  # [COUNT, pieces, 5]
    fits = at_nodes @ np.array(FIT)
    coefficients = fits[..., :4].reshape(COUNT, -1)
    padding = np.zeros((COUNT, -6 * pieces % LANES))
    to_fit = np.concatenate([coefficients, fits[..., 4], at_nodes[..., 2], padding], 1)
    parts = np.stack([inputs, -inputs])[:sides], to_terms[-2:], to_fit, coefficients.T
    return Samples(*(torch.from_numpy(np.ascontiguousarray(x, np.float32)) for x in parts))
