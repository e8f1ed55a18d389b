"""Intensities with a closed form. Each gives the rate of K types, tau after the last event."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from tppkernels.ops.runtime import checks

LARGEST = 1e30
MAX_TYPES = 100_000


class Intensity:
    """A batch of intensities. Calling one gives rates: (rows [n], tau [n]) -> [n, K]."""

    batch_size: int
    num_types: int
    device: torch.device
    dtype: torch.dtype
    rows_at_once = 2**20  # how many draws the reference works on together

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        raise NotImplementedError

    def upper_bound(self, rows: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """[n, K]: no less than the rates anywhere in [start, end]. By default, the larger end."""
        return torch.maximum(self(rows, start), self(rows, end))

    def check(self) -> None:
        """Raises if a value is out of range. Run at each draw, as tensors can change in place."""

    def _describe(self, like: Tensor, *others: Tensor) -> None:
        self.batch_size, self.num_types, self.device = like.shape[0], like.shape[-1], like.device
        double = any(x.dtype == torch.float64 for x in (like, *others))
        self.dtype = torch.float64 if double else torch.float32
        checks.count("the number of types", self.num_types, 1, MAX_TYPES)


def in_range(name: str, values: Tensor, low: float = -LARGEST, high: float = LARGEST) -> None:
    checks.within(name, values, low, high, f"must be between {low:g} and {high:g}")


class Parametric(Intensity):
    """Parameters that broadcast to [B, K]. Each type's rate is monotone in tau."""

    def __init__(self, **parameters: Tensor | float) -> None:
        device = next((x.device for x in parameters.values() if isinstance(x, Tensor)), None)
        given = {}
        for name, x in parameters.items():
            x = torch.tensor(float(x), device=device) if isinstance(x, int | float) else x
            dims = dict.fromkeys("BK"[max(2 - getattr(x, "ndim", 2), 0) :])
            given[name] = checks.tensor(name, x, "real", device, **dims).detach()
        try:
            shaped = torch.broadcast_tensors(*given.values())
        except RuntimeError:
            shaped = None
        if shaped is None or shaped[0].dim() != 2:
            shapes = ", ".join(f"{name} {list(x.shape)}" for name, x in given.items())
            raise ValueError(f"the parameters must broadcast to [B, K], got {shapes}")
        self._describe(*shaped)
        self.given, self.parameters = given, shaped

    def check(self) -> None:
        for name, x in self.given.items():
            in_range(name, x)

    def _of(self, rows: Tensor, tau: Tensor) -> list[Tensor]:
        return [x[rows].to(tau.dtype) for x in self.parameters]


class SoftplusLinear(Parametric):
    """softplus(base + slope tau)"""

    def __init__(self, base: Tensor, slope: Tensor | float) -> None:
        super().__init__(base=base, slope=slope)

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        base, slope = self._of(rows, tau)
        return softplus(base + slope * tau[:, None])


class ExpLinear(Parametric):
    """exp(base + slope tau), with base <= 69."""

    def __init__(self, base: Tensor, slope: Tensor | float) -> None:
        super().__init__(base=base, slope=slope)

    def check(self) -> None:
        in_range("base", self.given["base"], high=69)
        in_range("slope", self.given["slope"])

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        base, slope = self._of(rows, tau)
        return torch.exp(base + slope * tau[:, None])


class ExpDecay(Parametric):
    """base + jump exp(-decay tau), with decay >= 0; with `softplus`, the softplus of that."""

    def __init__(
        self, base: Tensor, jump: Tensor, decay: Tensor | float, softplus: bool = False
    ) -> None:
        super().__init__(base=base, jump=jump, decay=decay)
        self.softplus = softplus

    def check(self) -> None:
        in_range("base", self.given["base"], -LARGEST if self.softplus else 0)
        in_range("jump", self.given["jump"])
        in_range("decay", self.given["decay"], 0)
        if not self.softplus:
            in_range("(base + jump)", self.parameters[0] + self.parameters[1], 0)

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        base, jump, decay = self._of(rows, tau)
        x = base + jump * torch.exp(-decay * tau[:, None])
        return softplus(x) if self.softplus else x


class Steps(Intensity):
    """rates[b, p] from knots[p] to knots[p + 1]. knots [P] rise from 0; the last piece has no end."""

    def __init__(self, knots: Tensor, rates: Tensor) -> None:
        self.rates = checks.tensor("rates", rates, "real", None, B=None, P=None, K=None).detach()
        self.knots = checks.tensor("knots", knots, "real", rates.device, P=rates.shape[1]).detach()
        checks.count("the number of knots", len(knots))
        self._describe(rates)

    def check(self) -> None:
        in_range("rates", self.rates, 0)
        in_range("knots", self.knots, 0)
        wrong = torch.cat([self.knots[:1] != 0, self.knots[1:] < self.knots[:-1]])
        checks.refuse("knots", self.knots, wrong, "must start at 0 and not decrease")

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        piece = torch.bucketize(tau, self.knots.to(tau.dtype), right=True) - 1
        return self.rates[rows, piece].to(tau.dtype)
