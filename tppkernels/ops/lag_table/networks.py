"""Lag kernels as bare parameters, so that a registered op can build their table when it runs.

A compiled graph cannot hold a table whose size depends on the data. One that is large enough for
any data takes longer to build than an attention does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.lag_table import builder, cpu, reference
from tppkernels.ops.lag_table.knots import Knots, covering, nodes
from tppkernels.ops.lag_table.mlp import Mlp
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.runtime import native


class _Plain:
    """An `Mlp` as a `phi`."""

    def __init__(self, mlp: Mlp) -> None:
        self.mlp = mlp

    def __call__(self, lags: Tensor) -> Tensor:
        return self.mlp.of_all_types(lags)

    def plain_mlp(self) -> Mlp:
        return self.mlp


class Networks(NamedTuple):
    """One or three `LagKernel`s of one shape."""

    parameters: Sequence[Tensor]  # float32: those of each `Mlp`, one after another
    names: str  # of the arguments that they were, between spaces
    log_lag: bool

    def mlps(self) -> list[Mlp]:
        count = len(self.parameters) // len(self.names.split())
        starts = range(0, len(self.parameters), count)
        return [Mlp(tuple(self.parameters[n : n + count]), self.log_lag) for n in starts]

    def phis(self) -> dict[str, Phi]:
        return dict(zip(self.names.split(), map(_Plain, self.mlps()), strict=True))

    def table(
        self, reach: float, signed: bool, occurring: tuple[Tensor, ...]
    ) -> tuple[Tensor, Knots]:
        """As an eager call builds it. Autograd does not see it."""
        fit, spacing = builder.refine(self.phis(), reach, signed, cpu.CPU, occurring)
        return fit.coefficients, covering(reach, spacing, signed)

    def gradients(self, grad: Tensor, knots: Knots, occurring: tuple[Tensor, ...]) -> list[Tensor]:
        """Of the parameters, from that of the table."""
        mlps = self.mlps()
        parts = (grad,) if len(mlps) == 1 else grad.split(1)
        return [
            of_parameter
            for mlp, part in zip(mlps, parts, strict=True)
            for of_parameter in cpu.gradients(mlp, knots, occurring, part)
        ]

    def reference(self, knots: Knots) -> Tensor:
        """The table in plain PyTorch."""
        return reference.fit(self.phis(), nodes(knots, cpu.CPU))[0]


def compiled_networks(phis: dict[str, Phi], heads: int) -> Networks | None:
    """`phis`, if `torch.compile` is at work and the CPU kernel can tabulate them for `heads`.

    An exported graph keeps PyTorch's own operations, which serve any device.
    """
    if not torch.compiler.is_dynamo_compiling() or torch.compiler.is_exporting():
        return None
    mlps: list[Mlp] = []
    for phi in phis.values():
        mlp = phi.plain_mlp() if hasattr(phi, "plain_mlp") else None
        if mlp is None or (mlps and not _are_alike(mlp, mlps[0])):
            return None
        mlps.append(mlp)
    first = mlps[0].parameters[0]
    if not first.is_cpu or first.shape[0] != heads or first.shape[2] > cpu.MAX_WIDTH:
        return None
    parameters = [native.dense_floats(x) for mlp in mlps for x in mlp.parameters]
    return Networks(parameters, " ".join(phis), mlps[0].log_lag)


def _are_alike(a: Mlp, b: Mlp) -> bool:
    shapes = [[x.shape for x in mlp.parameters] for mlp in (a, b)]
    return a.log_lag == b.log_lag and shapes[0] == shapes[1] and a.parameters[0].is_cpu
