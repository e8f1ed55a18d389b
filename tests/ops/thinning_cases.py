"""One intensity of each family, with rows that differ, for every back end's tests."""

import torch

import tppkernels as tk
from tests.helpers import event_times, fill_padding
from tests.ops.attention_cases import lively_kernel
from tppkernels import intensity


class Weibull(intensity.Intensity):
    """Monotone, so the default bound holds."""

    def __init__(self, scale, **options):
        super().__init__(*scale.shape, **options)
        self.scale = scale

    def __call__(self, rows, tau):
        return 2 * tau[:, None] / self.scale[rows] ** 2


class Bump(Weibull):
    """It peaks inside the first window, at whose ends it is nearly 0."""

    def __call__(self, rows, tau):
        return (100 * tau * torch.exp(-10 * tau))[:, None] * self.scale[rows]

    def upper_bound(self, rows, start, end):
        return self(rows, torch.full_like(start, 0.1).clamp(start, end))


def readout_parts(rows=2, types=3, length=19):
    lengths = torch.randint(1, length + 1, (rows,))
    k, v = torch.randn(rows, 2, length, 5), torch.randn(rows, 2, length, types)
    k, v = (fill_padding(x, lengths, 2, torch.nan) for x in (k, v))
    history = k, v, event_times(rows, length), torch.randint(3, (rows, length))
    return (
        2 * torch.randn(rows, 2, 5),
        history,
        lively_kernel(3, 2),
        torch.randn(rows, types) - 1,
        lengths,
    )


def build(name, types=3, device="cpu"):
    """Of two rows. `a`, `b` and `c` are [2, types]."""
    torch.manual_seed(3)
    a, b, c = (torch.randn(2, types).to(device) for _ in range(3))
    if name == "readout":
        q, history, phi, bias, lengths = readout_parts(types=types)
        q, bias, lengths, phi, *history = (x.to(device) for x in (q, bias, lengths, phi, *history))
        return intensity.AttentionReadout(q, *history, phi, bias, lengths=lengths)
    knots = torch.tensor([0, 0.1, 0.1, 0.7, 2], device=device)
    return {
        "softplus-linear": lambda: intensity.SoftplusLinear(a - 1, b),
        "exp-linear": lambda: intensity.ExpLinear(a - 2, b),
        "exp-decay": lambda: intensity.ExpDecay(
            a.abs() / 4, 3 * b.abs() - a.abs() / 4, 3 * c.abs()
        ),
        "softplus-decay": lambda: intensity.ExpDecay(a - 1, 4 * b, c.abs(), softplus=True),
        "steps": lambda: intensity.Steps(
            knots, (torch.randn(2, 5, types).relu() + 0.01).to(device)
        ),
        "weibull": lambda: Weibull(1 + a.abs()),
        "bump": lambda: Bump(a.abs()),
    }[name]()


FAMILIES = ["softplus-linear", "exp-linear", "exp-decay", "softplus-decay", "steps", "readout"]
FAMILIES_IN_PYTORCH = ["weibull", "bump"]  # without a kernel


def draw(family, samples, **options):
    return tk.thinning(family, samples, generator=torch.Generator().manual_seed(5), **options)


def assert_same_draws(actual, expected):
    """All but the few that rounding tips over a threshold."""
    gaps, types = (x.cpu() for x in actual)
    same = torch.isclose(gaps, expected[0].cpu(), rtol=2e-3, atol=1e-6) & (
        types == expected[1].cpu()
    )
    assert same.float().mean() > 0.98
