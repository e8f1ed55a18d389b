"""The attentions over a table of phi, as quick_step.py takes them."""

from collections.abc import Callable

import torch
from torch import Tensor

from tppkernels.layers.lag_kernel import LagKernel
from tppkernels.ops.decoding.appending import Buffers
from tppkernels.ops.lag_table import builder
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.table import LagTable

MakeOperands = Callable[[LagTable, Buffers], tuple[object, ...]]


class TableStep:
    """The rule of Hawkes and lag-bias steps. It builds a longer table whenever lags have doubled."""

    has_features = False

    def __init__(
        self, op: str, phis: dict[str, Phi], num_types: int, make_operands: MakeOperands
    ) -> None:
        self.op = op
        self.phis = phis
        self.num_types = num_types
        self.make_operands = make_operands
        self.table: LagTable | None = None

    def features(self, times: Tensor, first_times: Tensor) -> None:
        return None

    def operands(
        self, buffers: Buffers, query_features: Tensor | None, reach: float
    ) -> tuple[object, ...]:
        if self.table is None or reach > self.table.max_lag:
            fit = builder.build(self.phis, 2 * reach, signed=False, device=torch.device("cpu"))
            self.table = fit.table(2 * reach)
        return self.make_operands(self.table, buffers)


def are_plain(phis: dict[str, Phi], heads: int) -> bool:
    """Whether their weights alone decide their values, and each head has its own."""
    return all(
        isinstance(phi, LagKernel) and phi.plain_mlp() is not None and phi.num_heads == heads
        for phi in phis.values()
    )
