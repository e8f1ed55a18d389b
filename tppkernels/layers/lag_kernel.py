"""The learned lag kernel of Hawkes attention, and the learned bias of lag-bias attention."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

from tppkernels.ops.lag_table.mlp import Mlp
from tppkernels.ops.lag_table.phi import of_types_by_calling
from tppkernels.ops.runtime import checks

# How far a unit's input moves over the lags of `spread_bends`. More would need a finer table.
BEND_STEEPNESS = 4.0


class LagKernel(nn.Module):
    """A learned function of the lag: one small GELU MLP for each head and event type.

    It can be the `phi` of `hawkes_attention`, or the `bias` of `lag_bias_attention`. Keep weight
    decay off it, or it decays to a constant.

    Args:
        num_types: K, the number of event types.
        num_heads: H, the number of heads.
        width: the units in each hidden layer.
        depth: the number of hidden layers.
        log_lag: the input is `sign(lag) log(1 + |lag|)`, so lags should be in units of about one
            gap. False feeds the raw lag, as the paper does.
        start: its values start near this. At 1, Hawkes attention is plain attention, and at 0
            lag-bias attention is.
        flat: its values start at exactly `start`, for every lag.
        device: of the parameters.
        dtype: of the parameters.

    Raises:
        TypeError: if a size is not an integer, or `start` is not a number.
        ValueError: if a size is under 1, or `start` is not finite.

    Examples:
        >>> phi = tk.LagKernel(num_types=3, num_heads=1, start=5.0)
        >>> phi(torch.tensor([0.0, 1.0])).round().tolist()
        [[[5.0, 5.0], [5.0, 5.0], [5.0, 5.0]]]
    """

    # For layers that were pickled whole without them.
    start = 1.0
    flat = False

    def __init__(
        self,
        num_types: int,
        num_heads: int,
        width: int = 8,
        depth: int = 2,
        *,
        log_lag: bool = True,
        start: float = 1.0,
        flat: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = {"num_types": num_types, "num_heads": num_heads, "width": width, "depth": depth}
        for name, size in sizes.items():
            checks.count(name, size)
        checks.number("start", start)
        checks.floating_dtype("dtype", dtype)
        self.num_types = num_types
        self.num_heads = num_heads
        self.log_lag = log_lag
        self.start = start
        self.flat = flat
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        hidden_widths = [width] * depth
        for fan_in, fan_out in itertools.pairwise([1, *hidden_widths, 1]):
            shape = (num_heads, num_types, fan_out)
            self.weights.append(torch.empty(*shape, fan_in, device=device, dtype=dtype))
            self.biases.append(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draws new weights, with which the values are near `start`.

        Examples:
            >>> with torch.device("meta"):
            ...     phi = tk.LagKernel(num_types=1, num_heads=1)
            >>> phi.to_empty(device="cpu").reset_parameters()
            >>> phi(torch.zeros(1)).round().item()
            1.0
        """
        for weight, bias in zip(self.weights, self.biases, strict=True):
            bound = weight.shape[3] ** -0.5
            weight.uniform_(-bound, bound)
            bias.uniform_(-bound, bound)
        self.weights[-1].mul_(0 if self.flat else 0.1)
        self.biases[-1].fill_(self.start)

    @torch.no_grad()
    def spread_bends(self, longest_lag: float) -> None:
        """Restarts the first layer, so that its units bend at lags spread from 0 to `longest_lag`.

        At the usual random start they all bend near 0, and a peak at a later lag is learned poorly.
        Call it before training.

        Args:
            longest_lag: the longest delay that is to be learned, in the unit of the times.

        Raises:
            TypeError: if it is not a number.
            ValueError: if it is not from 1e-6 to 1e30.

        Examples:
            A unit bends where its input is 0. Here, in the middle of each quarter of the lags:

            >>> phi = tk.LagKernel(num_types=1, num_heads=1, width=4, log_lag=False)
            >>> phi.spread_bends(80)
            >>> bends = -phi.biases[0].flatten() / phi.weights[0].flatten()
            >>> bends.round().tolist()
            [10.0, 30.0, 50.0, 70.0]
        """
        checks.number("longest_lag", longest_lag, 1e-6, 1e30)
        weights = self.weights[0]
        width = weights.shape[2]
        reach = math.log1p(longest_lag) if self.log_lag else longest_lag
        shares = (torch.arange(width, device=weights.device) + 0.5) / width
        # Each unit faces the nearer end, which keeps its values small.
        directions = torch.where(shares > 0.5, 1.0, -1.0)
        slopes = directions * BEND_STEEPNESS / reach
        weights.copy_(slopes[:, None])
        # A unit bends where its input is 0, which is at its share of the reach.
        self.biases[0].copy_(-slopes * shares * reach)

    def forward(self, lags: Tensor) -> Tensor:
        """The kernel of every head and type.

        Args:
            lags: `[n]`, in the unit of the times. They may be negative.

        Returns:
            `[H, K, n]`.

        Examples:
            >>> phi = tk.LagKernel(num_types=3, num_heads=2)
            >>> phi(torch.linspace(0, 10, 50)).shape
            torch.Size([2, 3, 50])
        """
        return self._mlp().of_all_types(lags)

    def of_types(self, lags: Tensor, types: Tensor) -> Tensor:
        """The kernel of types[r] alone on lags[r]: [R, n], [R] -> [H, R, n]."""
        if not self._is_plain():
            return of_types_by_calling(self, lags, types)
        return self._mlp().of_types(lags, types)

    def plain_mlp(self) -> Mlp | None:
        """Its networks, for the fused table. None if a subclass or a hook may change its values."""
        if not self._is_plain():
            return None
        # Iterating a ParameterList takes longer than a small table does, so this reads torch's dicts.
        modules: dict[str, Any] = self._modules
        weights = modules["weights"]
        biases = modules["biases"]
        parameters = (*weights._parameters.values(), *biases._parameters.values())
        if len(parameters) != 2 * len(weights):  # as after DataParallel or a parametrisation
            return self._mlp()
        return Mlp(parameters, self.log_lag)

    def _is_plain(self) -> bool:
        has_hooks = len(self._forward_hooks) + len(self._forward_pre_hooks) > 0
        return type(self).forward is LagKernel.forward and not has_hooks

    def _mlp(self) -> Mlp:
        # Torch 2.10 cannot compile the unpacking of a ParameterList.
        weights = [x for x in self.weights]  # noqa: C416
        biases = [x for x in self.biases]  # noqa: C416
        return Mlp((*weights, *biases), self.log_lag)

    def extra_repr(self) -> str:
        return f"num_types={self.num_types}, num_heads={self.num_heads}, log_lag={self.log_lag}"
