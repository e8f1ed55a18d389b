"""Fits cubic pieces on given knots, with the back end that can run the lag kernels."""

import torch
from torch import Tensor

from tppkernels.ops.lag_table import cpu, probe, reference, triton
from tppkernels.ops.lag_table.fit import Fit, PieceErrors, joined
from tppkernels.ops.lag_table.knots import Knots, nodes
from tppkernels.ops.lag_table.mlp import Mlp
from tppkernels.ops.lag_table.phi import Phi, check_alike
from tppkernels.ops.runtime import backends, deferred, modes

OP = "lag_table"


class Workspace:
    """What fits read and write on a device, beside their parameters and their results.

    A CUDA graph does not keep that memory alive, so whoever may be captured keeps a workspace.
    """

    def __init__(self) -> None:
        self._nodes: dict[tuple[Knots, torch.device], Tensor] = {}
        self._worst: dict[torch.device, deferred.Queued] = {}

    def nodes(self, knots: Knots, device: torch.device) -> Tensor:
        if (knots, device) in self._nodes:
            return self._nodes[knots, device]
        lags = nodes(knots, device)
        if not deferred.is_capturing(device):  # they may hold nothing until a replay
            self._nodes[knots, device] = lags
        return lags

    def worst(self, device: torch.device) -> triton.WorstSoFar:
        """Sharing it saves each fit a launch to clear its own."""
        if device not in self._worst:
            self._worst[device] = deferred.Queued(triton.WorstSoFar.none_yet(device).ranked)
        return triton.WorstSoFar(self._worst[device].get())

    def forget_errors(self) -> None:
        for ranked in self._worst.values():
            ranked.get().zero_()


def fit(
    phis: dict[str, Phi],
    knots: Knots,
    device: torch.device,
    used_types: tuple[Tensor, ...] = (),
    workspace: Workspace | None = None,
) -> Fit:
    """It never waits. Its errors may include those of earlier fits in the same `workspace`.

    If `used_types` has tensors of types, the pieces of all other types may be left 0.
    """
    mlps = _plain_mlps(phis)
    if mlps and device == cpu.CPU and all(map(cpu.can_take, mlps)):
        if len(mlps) == 1:
            return cpu.fit(mlps[0], knots, used_types)
        check_alike({name: mlp.parameters[0] for name, mlp in zip(phis, mlps, strict=True)})
        return joined([cpu.fit(mlp, knots, used_types) for mlp in mlps])
    workspace = workspace or Workspace()
    if mlps and _suit_triton(mlps, device):
        return triton.fit(mlps, knots, workspace.worst(device))
    coefficients, errors = reference.fit(phis, workspace.nodes(knots, device))
    return Fit(coefficients, knots, PieceErrors(errors))


def _plain_mlps(phis: dict[str, Phi]) -> list[Mlp]:
    """The networks of all of `phis`. Empty if one has none that a kernel may stand in for."""
    mlps = []
    for phi in phis.values():
        mlp = phi.plain_mlp() if hasattr(phi, "plain_mlp") else None
        if mlp is None or not modes.is_eager(mlp.parameters[0]):
            return []
        mlps.append(mlp)
    return mlps


def _suit_triton(mlps: list[Mlp], device: torch.device) -> bool:
    variant = triton.variant_of(mlps)
    place = mlps[0].parameters[0].device
    is_there = place.type == device.type and device.index in (None, place.index)
    return is_there and variant is not None and backends.may_use(OP, "triton", place, kind=variant)


backends.register(OP, ("triton",), probe.PROBE, dtypes=(torch.float32,))
