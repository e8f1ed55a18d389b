"""Long problems with awkward times and lag kernels, on which some tiles are far."""

import math
from dataclasses import dataclass

import torch
from hypothesis import strategies as st
from torch import nn

import tppkernels as tk
from tests.ops.attention_cases import Case, compare, lively_kernel

TYPES = 2
TOLERANCE = 2e-4  # as on near tiles


def poisson(length):
    return torch.empty(length, dtype=torch.float64).exponential_().cumsum(0)


def bursts(length):
    """Runs of close events among sparse ones, so that a short block follows a long one."""
    scales = torch.tensor([3.0, 0.002, 0.3, 0.002]).repeat_interleave(70).repeat(length)[:length]
    return (torch.empty(length, dtype=torch.float64).exponential_() * scales).cumsum(0)


def ties(length):
    """Whole blocks share one time."""
    return (torch.arange(length) // 90).double() * 40


TIMES = {
    "poisson": poisson,
    "bursts": bursts,
    "ties": ties,
    "epoch": lambda length: poisson(length) + 1.7e9,
    "tiny": lambda length: poisson(length) / 500,
}


class Formula(nn.Module):
    """A lag kernel with a learned height for each type, and a shape that is smooth or not."""

    def __init__(self, shape, slope=0.0):
        super().__init__()
        self.slope = slope
        self.shape = shape
        self.height = nn.Parameter(torch.linspace(0.7, 1.2, TYPES)[None, :, None])

    def forward(self, lags):
        return 0.5 + self.height * self.shape(lags) - self.slope * lags.abs()


KERNELS = {
    "network": lambda: lively_kernel(TYPES, 1),
    "power": lambda: Formula(lambda lags: (1 + lags.abs()) ** -0.4),
    "peak": lambda: Formula(lambda lags: torch.exp(-(((lags.abs() - 190) / 7) ** 2))),
    # At a knot, so that the table holds it exactly on its coarsest knots.
    "kink": lambda: Formula(lambda lags: (lags.abs() / 127).clamp(max=1)),
    "one-sided": lambda: Formula(lambda lags: torch.exp(-(((lags + 190) / 7) ** 2))),
}
# As a bias it is large at long lags, where the differences between its values still count.
STEEP = {"steep": lambda: Formula(lambda lags: (1 + lags.abs()) ** -0.4, slope=0.25)}
OPS = ("hawkes", "three", "softmax", "silu")
MASKS = (
    "causal",
    "full",
    "window",
    "max_lag",
    "lengths",
    "packed",
    "queries",
    "shuffled",
    "visible",
    "padded",
    "blind",
)


@dataclass
class LongCase:
    length: int
    op: str = "hawkes"
    times: str = "poisson"
    kernel: str = "network"
    mask: str = "causal"
    dropout_p: float = 0.0
    dtype: torch.dtype = torch.float32
    seed: int = 0

    def options(self, times):
        length = self.length
        if self.mask == "packed":
            cut = length // 4
            times[0, cut:] -= times[0, cut].item()
            return {"offsets": torch.tensor([0, cut, length])}
        asked = times[:, 5::2] + (times[0, -1] - times[0, 0]) / 50
        # Whole vectors of queries see no key, and so do single ones, while their block sees some.
        is_idle = ((torch.arange(length) % 112 < 32) | (torch.rand(length) < 0.02))[None]
        return {
            "causal": {},
            "full": {"causal": False},
            "window": {"window": length * 3 // 4, "causal": False},
            "max_lag": {"max_lag": 0.8 * float(times[0, -1] - times[0, 0])},
            "lengths": {"lengths": torch.tensor([length - 41])},
            "queries": {"query_times": asked, "query_lengths": torch.tensor([length // 2 - 20])},
            "late": {"query_times": asked + 600},  # so that every key is far
            "shuffled": {"query_times": asked.flip(1).roll(17, 1), "causal": False},
            "visible": {"visible": (torch.arange(length) // 2)[None]},
            "padded": {"key_padding_mask": is_idle},
            "blind": {"visible": torch.arange(length)[None].masked_fill(is_idle, 0)},
        }[self.mask]

    def check(self, backend, device="cpu"):
        """Compares the result and every gradient with those of the float64 reference."""
        torch.manual_seed(self.seed)
        times = TIMES[self.times](self.length)[None]
        fixed = {"times": times, "types": torch.randint(TYPES, times.shape), **self.options(times)}
        fixed["dropout_p"] = self.dropout_p
        queries = fixed.get("query_times", times).shape[1]
        sizes = {"q": queries, "k": self.length, "v": self.length}
        learned = {name: torch.randn(1, 1, n, 8).to(self.dtype) for name, n in sizes.items()}
        for name in learned if self.mask == "lengths" else ():
            learned[name][:, :, fixed["lengths"] :] = math.nan
        if self.op in ("softmax", "silu"):
            op = tk.lag_bias_attention
            names = ["bias"]
            fixed["activation"] = self.op
        else:
            op = tk.hawkes_attention
            names = ["phi", "key_phi", "value_phi"] if self.op == "three" else ["phi"]
            if "query_times" in fixed:
                fixed["query_types"] = torch.randint(TYPES, (1, queries))
        modules = {name: (KERNELS | STEEP)[self.kernel]() for name in names}
        case = Case(self.length, dtype=self.dtype)
        compare(op, learned, fixed, backend, TOLERANCE, case, device, modules)


def long_cases(shortest, longest):
    return st.builds(
        LongCase,
        length=st.integers(shortest, longest),
        op=st.sampled_from(OPS),
        times=st.sampled_from(list(TIMES)),
        kernel=st.sampled_from(list(KERNELS)),
        mask=st.sampled_from(MASKS),
        dropout_p=st.sampled_from([0.0, 0.0, 0.2]),
        seed=st.integers(0, 99),
    )


def coefficient_gradients(backend, length, make_table=lambda table: table, device="cpu"):
    """The gradient of each coefficient of a table, and the reference's. Far tiles blur it."""
    torch.manual_seed(0)
    q = torch.randn(1, 1, length, 8, device=device)
    times = poisson(length)[None].to(device)
    table = make_table(tk.tabulate(lively_kernel(1, 1).to(device), 2 * length))

    def gradient(name):
        out = tk.hawkes_attention(q, q, q, times, None, table, backend=name)
        return torch.autograd.grad(out, table.coefficients, q)[0]

    return gradient(backend), gradient("reference")


def blurred_share(found, expected):
    """Of the pieces that have a gradient."""
    sizes = expected.abs().amax(-1)
    is_blurred = (found - expected).abs().amax(-1) > 0.01 * sizes
    return float(is_blurred[sizes > 0].float().mean())
