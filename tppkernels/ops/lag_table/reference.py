"""Fits cubic pieces to any phi, in plain PyTorch.

A cubic passes through phi at fractions 0, 1/4, 3/4 and 1 of its piece. The middle, where its error
peaks, checks it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from tppkernels.ops.lag_table.mlp import Mlp
from tppkernels.ops.lag_table.phi import Phi, check_alike
from tppkernels.ops.lag_table.widening import evaluate_unrounded
from tppkernels.ops.runtime import modes

# A row for phi at each of the five fractions. The columns give the coefficients of 1, f, f^2 and
# f^3, and the error in the middle.
FIT = (
    (1, -19 / 3, 32 / 3, -16 / 3, -1 / 6),
    (0, 8, -56 / 3, 32 / 3, 2 / 3),
    (0, 0, 0, 0, -1),
    (0, -8 / 3, 40 / 3, -32 / 3, 2 / 3),
    (0, 1, -16 / 3, 16 / 3, -1 / 6),
)


@modes.cached_when_eager
def fit_matrix(device: torch.device) -> Tensor:
    return torch.tensor(FIT, dtype=torch.float64, device=device)


def fit(phis: dict[str, Phi], nodes: Tensor) -> tuple[Tensor, Tensor]:
    """From nodes [pieces, 5]: coefficients [kernels, H, K, pieces, 4], and the errors [pieces]."""
    lags = nodes.flatten()
    by_name = {name: evaluate_unrounded(phi, lags.clone(), name) for name, phi in phis.items()}
    check_alike(by_name)
    # Neither autocast nor TF32 touches a float64 product.
    values = torch.stack(list(by_name.values())).unflatten(3, (-1, 5)).double()
    matrix = fit_matrix(nodes.device)
    coefficients = (values @ matrix[:, :4]).float()
    values = values.detach()
    misses = values @ matrix[:, 4]
    middles = values[..., 2]
    errors = misses.abs() / middles.abs().clamp(min=1)
    return coefficients, errors.flatten(0, 2).amax(0)


def fit_mlps(mlps: Sequence[Mlp], nodes: Tensor) -> tuple[Tensor, Tensor]:
    """`fit`, for the networks that a kernel was given."""
    return fit({f"kernel {n}": mlp.of_all_types for n, mlp in enumerate(mlps)}, nodes)
