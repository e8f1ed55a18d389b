"""All that lag-bias attention adds to a score, and the checks of its learned tensors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.attention.front_end import Call, Request
from tppkernels.ops.lag_bias_attention.cycles import Cycles, checked_periods
from tppkernels.ops.lag_table.phi import Phi, check_heads
from tppkernels.ops.runtime import checks

MAX_DISTANCES = 2**20


class Positions(NamedTuple):
    """A bias by position. Query i and key j read the entry `places[i] - j`, or the nearest one."""

    table: Tensor  # [H or 1, n]
    places: Tensor  # [B, Lq] int32

    def bias(self, keys: int) -> Tensor:
        """The reference: [B, H or 1, Lq, Lk]."""
        distances = self.places[..., None].long() - torch.arange(keys, device=self.places.device)
        return self.table[:, distances.clamp(0, self.table.shape[1] - 1)].transpose(0, 1)


class Bias(NamedTuple):
    of_lag: Phi
    cycles: Cycles | None = None
    of_distance: Tensor | None = None  # the argument `position_bias`

    def with_needs(self, request: Request) -> Request:
        """The request, with what this bias needs of the front end."""
        if self.cycles is None and self.of_distance is None:
            return request
        return request._replace(
            added_channels=0 if self.cycles is None else self.cycles.count_channels(),
            counts_positions=self.of_distance is not None,
        )

    def check_against(self, call: Call) -> None:
        q = call.inputs.q
        if self.cycles is not None:
            _check_learned("amplitudes", self.cycles.amplitudes, q)
        if self.of_distance is None:
            return
        _check_learned("position_bias", self.of_distance, q)
        if not call.causal and self.of_distance.shape[1] % 2 == 0:
            raise ValueError(
                "with causal=False, position_bias must have an odd number of entries, for the "
                f"distances from -R to R, got {self.of_distance.shape[1]}"
            )

    def positions(self, call: Call) -> Positions | None:
        if self.of_distance is None:
            return None
        assert call.places is not None
        entry_of_zero = 0 if call.causal else self.of_distance.shape[1] // 2
        return Positions(self.of_distance, (call.places + entry_of_zero).int())


def checked_bias(
    of_lag: Phi,
    periods: Sequence[float],
    amplitudes: Tensor | None,
    position_bias: Tensor | None,
) -> Bias:
    periods = checked_periods(periods)
    cycles = None
    if periods or amplitudes is not None:
        if not periods or amplitudes is None:
            raise ValueError("periods and amplitudes go together")
        sizes = {"H": None, "periods": len(periods), "harmonics": None, "cosine_and_sine": 2}
        checks.tensor("amplitudes", amplitudes, "floating-point", None, **sizes)
        cycles = Cycles(periods, amplitudes)
    if position_bias is not None:
        checks.tensor("position_bias", position_bias, "floating-point", None, H=None, n=None)
        if position_bias.shape[1] > MAX_DISTANCES:
            raise ValueError(f"position_bias may have {MAX_DISTANCES} entries for each head")
    return Bias(of_lag, cycles, position_bias)


def _check_learned(name: str, tensor: Tensor, q: Tensor) -> None:
    check_heads(name, tensor.shape[0], q.shape[1])
    if tensor.device != q.device:
        raise ValueError(f"{name} must be on {q.device} like the other inputs, got {tensor.device}")
    if tensor.numel() == 0:
        raise ValueError(f"{name} must not be empty, got {list(tensor.shape)}")
