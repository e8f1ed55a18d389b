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

    # Each of these is a linear map from the network's values at `inputs`.
    to_terms = np.linalg.inv(_chebyshev_basis(inputs.astype(float), end))
    to_nodes = _chebyshev_basis(positive, end) @ to_terms
    to_nodes = to_nodes.transpose(2, 0, 1)  # [COUNT, pieces, 5]
    fits = to_nodes @ np.array(FIT)
    to_coefficients = fits[..., :4].reshape(COUNT, -1)
    to_misses = fits[..., 4]
    to_middles = to_nodes[..., 2]
    padding = np.zeros((COUNT, -6 * pieces % LANES))
    return Samples(
        inputs=_as_tensor(np.stack([inputs, -inputs])[:sides]),
        leftovers=_as_tensor(to_terms[-2:]),
        to_fit=_as_tensor(np.concatenate([to_coefficients, to_misses, to_middles, padding], 1)),
        from_pieces=_as_tensor(to_coefficients.T),
    )


def _chebyshev_basis(x: np.ndarray, end: float) -> np.ndarray:
    """[..., COUNT]: the first Chebyshev polynomials on [0, end], at x."""
    return chebyshev.chebvander(2 * x / end - 1, COUNT - 1)


def _as_tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))
