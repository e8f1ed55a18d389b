"""What a lag-bias layer learns beside its lag kernel: cycles, and a bias by position."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tppkernels.layers.saved_options import SavesOptions
from tppkernels.ops.lag_bias_attention.bias import MAX_DISTANCES
from tppkernels.ops.lag_bias_attention.cycles import checked_periods
from tppkernels.ops.runtime import checks

HARMONICS = 4
MAX_HARMONICS = 64
MAX_DISTANCE = 256


class BiasKeywords(NamedTuple):
    """As `lag_bias_attention` takes them."""

    periods: tuple[float, ...] = ()
    amplitudes: Tensor | None = None
    position_bias: Tensor | None = None


class AddedBias(SavesOptions):
    """Both start at 0."""

    amplitudes: nn.Parameter | None  # [H, periods, harmonics, 2], of the cosine and the sine
    position_bias: nn.Parameter | None  # [H, 2 R + 1], for the distances from -R to R

    def __init__(
        self,
        num_heads: int,
        periods: tuple[float, ...],
        harmonics: int,
        max_distance: int | None,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(num_heads, *shape, device=device, dtype=dtype))

        self.periods = periods
        self.amplitudes = zeros(len(periods), harmonics, 2) if periods else None
        self.position_bias = None if max_distance is None else zeros(2 * max_distance + 1)

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def keywords(self, causal: bool) -> BiasKeywords:
        table: Tensor | None = self.position_bias
        if table is not None and causal:
            table = table[:, table.shape[1] // 2 :]
        return BiasKeywords(self.periods, self.amplitudes, table)

    def _saved_options(self) -> dict[str, object]:
        return {"periods": self.periods}

    def extra_repr(self) -> str:
        return f"periods={self.periods}, position_bias={self.position_bias is not None}"


def added_bias(
    num_heads: int,
    periods: Sequence[float],
    harmonics: int,
    position_bias: bool,
    max_distance: int,
    device: torch.device | str | None,
    dtype: torch.dtype | None,
) -> AddedBias | None:
    """From a layer's arguments. None if they ask for neither part."""
    periods = checked_periods(periods)
    checks.count("harmonics", harmonics, high=MAX_HARMONICS)
    checks.count("max_distance", max_distance, high=MAX_DISTANCES // 2 - 1)
    if not isinstance(position_bias, bool):
        raise TypeError(f"position_bias must be True or False, got {position_bias!r}")
    if not periods and not position_bias:
        return None
    distance = max_distance if position_bias else None
    return AddedBias(num_heads, periods, harmonics, distance, device, dtype)
