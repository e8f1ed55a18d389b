"""The intensity that attention reads out of the history at any time."""

from torch import Tensor

import tppkernels as tk
from python_models.events.laws.families import SoftplusLaw
from python_models.events.scope import Scope
from tppkernels.ops.thinning.readout import Keys


class ReadoutLaw(SoftplusLaw):
    """softplus(bias + sum over heads of attention), the query being each event moved on by tau.

    q is [B, H, N, D] and bias [B, N, K]; `keys` hold values of K channels.
    """

    def __init__(
        self, scope: Scope, layer: tk.HawkesAttention, q: Tensor, keys: list[Keys], bias: Tensor
    ) -> None:
        super().__init__(bias[..., 0])
        self.scope = scope
        self.layer = layer
        self.q = q
        self.keys = keys
        self.bias = bias

    def logits(self, tau: Tensor) -> Tensor:
        q = self.q[:, :, :, None].expand(-1, -1, -1, tau.shape[-1], -1)
        heads = self.scope.attend_later(self.layer, q, self.keys, tau, dropout_p=0.0)
        return heads.sum(1) + self.bias[:, :, None]

    def intensity(self) -> tk.intensity.Intensity:
        history, future = self.keys  # only a roll-out samples
        if self.layer.shared_phi:
            history = history._replace(types=None)
            future = future._replace(types=None)
        q = self.q.transpose(1, 2).flatten(0, 1)
        bias = self.bias.flatten(0, 1)
        return tk.intensity.AttentionReadout(
            q, future.k, future.v, future.times, future.types, self.layer.phi, bias, prefix=history
        )
