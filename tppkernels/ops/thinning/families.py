"""Intensities with a closed form. Each gives the rate of K types, tau after the last event."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from tppkernels.ops.runtime import checks

LARGEST = 1e30
MAX_TYPES = 100_000


class Intensity:
    """The base of all intensities: B rows, each with the rates of K types of event.

    To draw from a family of your own with `thinning`, subclass it:

    1. In `__init__`, call `super().__init__(batch_size, num_types)`, with the `device` of your
       tensors. That sets the four attributes of the same names as the arguments below.
    2. Define `__call__(rows, tau)`, which gives the rates `[n, K]` of the rows `[n]`, at the times
       `tau` `[n]` after their last events. Rows repeat, and `tau` is float64.
    3. Define `upper_bound(rows, start, end)` if any type's rate can rise and then fall. The default
       takes the larger of the rates at the two ends, which is right for a monotone rate.
       **A bound that is too low gives wrong draws, and no error.** If you know no bound, use
       `Callback`, which estimates one.
    4. Define `check()` if some values of your parameters should be refused.

    A subclass runs in PyTorch, on any device, without gradient.

    Args:
        batch_size: B, the number of rows. Leave both sizes out only if the subclass sets the four
            attributes itself.
        num_types: K, the number of event types.
        device: where `rows`, `tau` and the draws are. By default, torch's default device.
        dtype: of the gaps that `thinning` returns.

    Raises:
        TypeError: if a size is not an integer, or `dtype` is not a floating-point dtype.
        ValueError: if a size is out of range.

    Examples:
        A rate that peaks at `tau = 1` and then dies out. Its integral is `mass`, so the chance
        that no event ever comes is `exp(-mass)`.

        >>> class Bump(tk.intensity.Intensity):
        ...     def __init__(self, mass):  # [B, K]
        ...         super().__init__(*mass.shape, device=mass.device)
        ...         self.mass = mass
        ...
        ...     def __call__(self, rows, tau):
        ...         return self.mass[rows] * (tau * torch.exp(-tau))[:, None]
        ...
        ...     def upper_bound(self, rows, start, end):
        ...         nearest_to_peak = torch.ones_like(start).clamp(start, end)
        ...         return self(rows, nearest_to_peak)
        ...
        ...     def check(self):
        ...         if not (self.mass >= 0).all():
        ...             raise ValueError("mass must be at least 0")
        >>> bump = Bump(torch.tensor([[2.0], [5.0]]).log())
        >>> gaps, types = tk.thinning(bump, num_samples=5000)
        >>> gaps.isinf().double().mean(1).round(decimals=1).tolist()
        [0.5, 0.2]
    """

    batch_size: int
    num_types: int
    device: torch.device
    dtype: torch.dtype
    rows_at_once = 2**20  # how many draws the reference works on together

    def __init__(
        self,
        batch_size: int | None = None,
        num_types: int | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()  # a subclass may be an `nn.Module` too
        if batch_size is None and num_types is None:
            return
        if batch_size is None or num_types is None:
            raise TypeError("batch_size and num_types must be given together")
        checks.count("batch_size", batch_size, 0)
        checks.count("num_types", num_types, 1, MAX_TYPES)
        if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")
        self.batch_size = batch_size
        self.num_types = num_types
        self.device = torch.empty(0, device=device).device  # "cuda" gets its index
        self.dtype = dtype

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        """The rate of each type, at a time `tau` after the last event.

        Args:
            rows: `[n]` int64, indices into the batch. They may repeat, and come in any order.
            tau: `[n]`, not negative. `thinning` gives float64, up to 1e37 if no event comes sooner.

        Returns:
            `[n, K]`, in events per unit of time. No rate may be negative or NaN.

        Examples:
            >>> doubling = tk.intensity.ExpLinear(torch.zeros(1, 1), slope=np.log(2))
            >>> doubling(torch.tensor([0, 0]), torch.tensor([0.0, 3.0])).round()
            tensor([[1.],
                    [8.]])
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(rows, tau)")

    def upper_bound(self, rows: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """A bound on each type's rate in a window. By default, the larger rate of the two ends.

        Any true bound gives exact draws, and a tighter one gives them sooner. Where a rate dies
        out, its bound must too: otherwise a draw without a `horizon` may never end.

        Args:
            rows: `[n]` int64, indices into the batch.
            start: `[n]`, the window's first `tau`.
            end: `[n]`, its last.

        Returns:
            `[n, K]`, no less than the rates anywhere from `start` to `end`.

        Examples:
            >>> doubling = tk.intensity.ExpLinear(torch.zeros(1, 1), slope=np.log(2))
            >>> start, end = torch.tensor([1.0]), torch.tensor([3.0])
            >>> doubling.upper_bound(torch.tensor([0]), start, end).round()
            tensor([[8.]])
        """
        return torch.maximum(self(rows, start), self(rows, end))

    def check(self) -> None:
        """Refuses parameters that are out of range. By default it accepts everything.

        `thinning` calls it each time before it draws, since tensors can change in place.

        Raises:
            ValueError: if a parameter is out of range.

        Examples:
            >>> tk.intensity.Steps(torch.zeros(1), -torch.ones(1, 1, 1)).check()
            Traceback (most recent call last):
            ValueError: rates must be between 0 and 1e+30, but rates[0, 0, 0] is -1.0
        """

    def _set_attributes_from(self, like: Tensor, *others: Tensor) -> None:
        """Takes the sizes and device of `like` [B, ..., K]. Any float64 tensor makes it float64."""
        self.batch_size = like.shape[0]
        self.num_types = like.shape[-1]
        self.device = like.device
        is_double = any(x.dtype == torch.float64 for x in (like, *others))
        self.dtype = torch.float64 if is_double else torch.float32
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
        self._set_attributes_from(*shaped)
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
        self._set_attributes_from(rates)

    def check(self) -> None:
        in_range("rates", self.rates, 0)
        in_range("knots", self.knots, 0)
        wrong = torch.cat([self.knots[:1] != 0, self.knots[1:] < self.knots[:-1]])
        checks.refuse("knots", self.knots, wrong, "must start at 0 and not decrease")

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        piece = torch.bucketize(tau, self.knots.to(tau.dtype), right=True) - 1
        return self.rates[rows, piece].to(tau.dtype)
