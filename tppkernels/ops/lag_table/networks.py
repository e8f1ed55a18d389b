"""Lag kernels as bare parameters, so that a registered op can build their table when it runs.

A compiled graph cannot hold a table whose size depends on the data. One that is large enough for
any data takes longer to build than an attention does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.lag_table import builder, cpu, reference
from tppkernels.ops.lag_table.knots import Knots, nodes
from tppkernels.ops.lag_table.mlp import Mlp, split_among
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime import modes, native


class _MlpAsPhi:
    """A lag kernel that, like a `LagKernel`, can hand its networks to the CPU kernel."""

    def __init__(self, mlp: Mlp) -> None:
        self.mlp = mlp

    def __call__(self, lags: Tensor) -> Tensor:
        return self.mlp.of_all_types(lags)

    def plain_mlp(self) -> Mlp:
        return self.mlp


class Networks(NamedTuple):
    """One or three `LagKernel`s of one shape."""

    parameters: Sequence[Tensor]  # float32: those of each `Mlp`, one after another
    names: str  # of their arguments, with spaces between: "phi key_phi value_phi"
    log_lag: bool

    def num_types(self) -> int:
        return self.parameters[0].shape[1]

    def table_shape(self, pieces: int) -> tuple[int, ...]:
        heads, types, _, _ = self.parameters[0].shape
        return len(self.names.split()), heads, types, pieces, 4

    def mlps(self) -> list[Mlp]:
        return split_among(len(self.names.split()), self.parameters, self.log_lag)

    def phis(self) -> dict[str, Phi]:
        pairs = zip(self.names.split(), self.mlps(), strict=True)
        return {name: _MlpAsPhi(mlp) for name, mlp in pairs}

    def table(
        self, reach: float, signed: bool, used_types: tuple[Tensor, ...]
    ) -> tuple[Tensor, Knots]:
        """As an eager call builds it. Autograd does not see it."""
        fit = builder.build(self.phis(), reach, signed, cpu.CPU, used_types)
        return fit.coefficients, fit.knots

    def gradients(self, grad: Tensor, knots: Knots, used_types: tuple[Tensor, ...]) -> list[Tensor]:
        """Of the parameters, from that of the table."""
        mlps = self.mlps()
        kernel_grads = (grad,) if len(mlps) == 1 else grad.split(1)
        parameter_grads: list[Tensor] = []
        for mlp, kernel_grad in zip(mlps, kernel_grads, strict=True):
            parameter_grads += cpu.gradients(mlp, knots, used_types, kernel_grad)
        return parameter_grads

    def reference(self, knots: Knots) -> Tensor:
        """The table in plain PyTorch."""
        coefficients, _ = reference.fit(self.phis(), nodes(knots, cpu.CPU))
        return coefficients


def compiled_networks(phis: dict[str, Phi], heads: int) -> Networks | None:
    """`phis`, if `torch.compile` is at work and the CPU kernel can tabulate them for `heads`.

    An exported graph keeps PyTorch's own operations, which run on any device.
    """
    if not torch.compiler.is_dynamo_compiling() or modes.is_exporting():
        return None
    mlps: list[Mlp] = []
    for phi in phis.values():
        mlp = phi.plain_mlp() if hasattr(phi, "plain_mlp") else None
        if mlp is None or (mlps and not _are_alike(mlp, mlps[0])):
            return None
        mlps.append(mlp)
    weight = mlps[0].parameters[0]  # of the first layer
    if not weight.is_cpu or weight.shape[0] != heads or weight.shape[2] > cpu.MAX_WIDTH:
        return None
    parameters = [native.dense_floats(x) for mlp in mlps for x in mlp.parameters]
    return Networks(parameters, " ".join(phis), mlps[0].log_lag)


def _are_alike(a: Mlp, b: Mlp) -> bool:
    a_shapes = [x.shape for x in a.parameters]
    b_shapes = [x.shape for x in b.parameters]
    return a.log_lag == b.log_lag and a_shapes == b_shapes and a.parameters[0].is_cpu
