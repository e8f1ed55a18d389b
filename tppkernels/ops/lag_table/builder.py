"""The one way to the table of one or three lag kernels.

How the knots are chosen depends on when the host can see the fit's error:

    at once          refined.py      tries ever finer knots
    at a later wait  remembered.py   takes those that the module last used
    never            traced.py       takes fixed ones

Which back end fits pieces on them is a separate choice, made in fitting.py.
"""

import torch
from torch import Tensor, nn

from tppkernels.ops.lag_table import refined, remembered, traced
from tppkernels.ops.lag_table.fit import Fit
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.tolerance import USUAL, Accuracy
from tppkernels.ops.runtime import modes


def build(
    phis: dict[str, Phi],
    reach: float | Tensor,
    signed: bool,
    device: torch.device,
    used_types: tuple[Tensor, ...] = (),
    defers_check: bool = False,
    accuracy: Accuracy = USUAL,
) -> Fit:
    """One table for all of `phis`, on lags up to `reach`.

    If `used_types` has tensors of types, the pieces of all other types may be left 0. With
    `defers_check`, a module's table has the usual accuracy, which is checked at the next wait.
    """
    if not modes.values_are_known(device):
        return traced.fit(phis, reach, signed, device, accuracy)
    if defers_check and isinstance(module := next(iter(phis.values())), nn.Module):
        return remembered.fit(module, phis, float(reach), signed, device)
    return refined.fit(phis, float(reach), signed, device, used_types, accuracy)
