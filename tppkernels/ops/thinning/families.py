"""The base class of intensities, and those with a closed form."""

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


def _as_parameter(name: str, value: Tensor | float, device: torch.device | None) -> Tensor:
    """A number, or a tensor [], [K] or [B, K], as a checked tensor without gradient."""
    if isinstance(value, int | float):
        value = torch.tensor(float(value), device=device)
    rank = min(getattr(value, "ndim", 2), 2)
    any_sizes = dict.fromkeys(("B", "K")[2 - rank :])
    return checks.tensor(name, value, "real", device, **any_sizes).detach()


class Parametric(Intensity):
    """Parameters that broadcast to [B, K]. Each type's rate is monotone in tau."""

    def __init__(self, **parameters: Tensor | float) -> None:
        device = next((x.device for x in parameters.values() if isinstance(x, Tensor)), None)
        given = {name: _as_parameter(name, x, device) for name, x in parameters.items()}
        try:
            broadcast = torch.broadcast_tensors(*given.values())
        except RuntimeError:
            broadcast = None
        if broadcast is None or broadcast[0].dim() != 2:
            shapes = ", ".join(f"{name} {list(x.shape)}" for name, x in given.items())
            raise ValueError(f"the parameters must broadcast to [B, K], got {shapes}")
        self._set_attributes_from(*broadcast)
        self.given = given  # in the user's shapes, so that an error names the user's index
        self.parameters = broadcast

    def check(self) -> None:
        for name, values in self.given.items():
            in_range(name, values)

    def _parameters_of(self, rows: Tensor, dtype: torch.dtype) -> list[Tensor]:
        return [x[rows].to(dtype) for x in self.parameters]


class SoftplusLinear(Parametric):
    """The rate `softplus(base + slope * tau)`, at a time `tau` after the last event.

    The parameters must broadcast to `[B, K]`, and be within 1e30 of 0.

    Args:
        base: the value inside the softplus at `tau = 0`.
        slope: its change per unit of time. A tensor or a number.

    Raises:
        TypeError: if a parameter is neither a real tensor nor a number.
        ValueError: if they do not broadcast to `[B, K]`. Their values are checked by `thinning`.

    Examples:
        >>> rising = tk.intensity.SoftplusLinear(base=torch.tensor([[-2.0]]), slope=1.0)
        >>> rising(torch.tensor([0]), torch.tensor([2.0]))  # softplus(0) = log 2
        tensor([[0.6931]])
    """

    def __init__(self, base: Tensor, slope: Tensor | float) -> None:
        super().__init__(base=base, slope=slope)

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        base, slope = self._parameters_of(rows, tau.dtype)
        return softplus(base + slope * tau[:, None])


class ExpLinear(Parametric):
    """The rate `exp(base + slope * tau)`, at a time `tau` after the last event.

    The parameters must broadcast to `[B, K]`, and be within 1e30 of 0.

    Args:
        base: the log of the rate at `tau = 0`. At most 69.
        slope: its change per unit of time. A tensor or a number. If it is negative, the rate dies
            out, and there may be no next event.

    Raises:
        TypeError: if a parameter is neither a real tensor nor a number.
        ValueError: if they do not broadcast to `[B, K]`. Their values are checked by `thinning`.

    Examples:
        >>> fading = tk.intensity.ExpLinear(base=torch.zeros(1, 1), slope=-1.0)
        >>> fading(torch.tensor([0]), torch.tensor([1.0]))  # 1 / e
        tensor([[0.3679]])
    """

    def __init__(self, base: Tensor, slope: Tensor | float) -> None:
        super().__init__(base=base, slope=slope)

    def check(self) -> None:
        base, slope = self.given.values()
        in_range("base", base, high=69)  # exp(69) is about LARGEST
        in_range("slope", slope)

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        base, slope = self._parameters_of(rows, tau.dtype)
        return torch.exp(base + slope * tau[:, None])


class ExpDecay(Parametric):
    """The rate `base + jump * exp(-decay * tau)`, at a time `tau` after the last event.

    The parameters must broadcast to `[B, K]`, and be within 1e30 of 0.

    Args:
        base: the rate in the long run. Not negative, unless `softplus` is set.
        jump: what is added to it at `tau = 0`. `base + jump` is not negative, unless `softplus`
            is set.
        decay: per unit of time, and not negative. A tensor or a number.
        softplus: whether the rate is the softplus of the formula.

    Raises:
        TypeError: if a parameter is neither a real tensor nor a number.
        ValueError: if they do not broadcast to `[B, K]`. Their values are checked by `thinning`.

    Examples:
        A jump of 4 that halves in each unit of time:

        >>> base, jump = torch.tensor([[1.0]]), torch.tensor([[4.0]])
        >>> excited = tk.intensity.ExpDecay(base, jump, decay=np.log(2))
        >>> excited(torch.tensor([0, 0, 0]), torch.tensor([0.0, 1.0, 2.0])).round().tolist()
        [[5.0], [3.0], [2.0]]
    """

    def __init__(
        self, base: Tensor, jump: Tensor, decay: Tensor | float, softplus: bool = False
    ) -> None:
        super().__init__(base=base, jump=jump, decay=decay)
        self.softplus = softplus

    def check(self) -> None:
        base, jump, decay = self.given.values()
        in_range("base", base, low=-LARGEST if self.softplus else 0)
        in_range("jump", jump)
        in_range("decay", decay, low=0)
        if not self.softplus:
            broadcast_base, broadcast_jump, _ = self.parameters
            in_range("(base + jump)", broadcast_base + broadcast_jump, low=0)

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        base, jump, decay = self._parameters_of(rows, tau.dtype)
        value = base + jump * torch.exp(-decay * tau[:, None])
        return softplus(value) if self.softplus else value


class Steps(Intensity):
    """A rate that is constant from each knot to the next. The last piece has no end.

    Args:
        knots: `[P]`, the times after the last event at which the pieces start. The first is 0, and
            they do not decrease.
        rates: `[B, P, K]`, the rate of each type on each piece, from 0 to 1e30.

    Raises:
        TypeError: if an argument is not a real tensor.
        ValueError: if the shapes or devices do not fit. The values are checked by `thinning`.

    Examples:
        Events come only from 2 to 3, and only of type 1:

        >>> knots = torch.tensor([0.0, 2.0, 3.0])
        >>> rates = torch.tensor([[[0.0, 0.0], [0.0, 100.0], [0.0, 0.0]]])
        >>> gaps, types = tk.thinning(tk.intensity.Steps(knots, rates), num_samples=3)
        >>> gaps.floor().tolist(), types.tolist()
        ([[2.0, 2.0, 2.0]], [[1, 1, 1]])
    """

    def __init__(self, knots: Tensor, rates: Tensor) -> None:
        self.rates = checks.tensor("rates", rates, "real", None, B=None, P=None, K=None).detach()
        self.knots = checks.tensor("knots", knots, "real", rates.device, P=rates.shape[1]).detach()
        checks.count("the number of knots", len(knots))
        self._set_attributes_from(rates)

    def check(self) -> None:
        in_range("rates", self.rates, low=0)
        in_range("knots", self.knots, low=0)
        is_wrong = torch.cat([self.knots[:1] != 0, self.knots[1:] < self.knots[:-1]])
        checks.refuse("knots", self.knots, is_wrong, "must start at 0 and not decrease")

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        piece = torch.bucketize(tau, self.knots.to(tau.dtype), right=True) - 1
        return self.rates[rows, piece].to(tau.dtype)
