"""The direct path to the CPU attention kernels, against the general one behind it."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

import tppkernels as tk
from tests.helpers import assert_near, event_times
from tests.ops.attention_cases import CASES, check_gsm, check_hawkes, lively_kernel
from tppkernels.ops.attention import direct


def is_direct(out):
    return out.grad_fn.name() == "_AttendBackward"


def problem(op):
    torch.manual_seed(0)
    p = {name: torch.randn(2, 2, 5, 4, requires_grad=True) for name in "qkv"}
    p |= {"times": event_times(2, 5), "lengths": torch.tensor([5, 3])}
    if op is tk.hawkes_attention:
        return p | {"types": torch.randint(3, (2, 5)) * 2, "phi": lively_kernel(7, 2)}
    names = ("frequency", "lengthscale", "weight")
    return p | {name: torch.rand(2, 5, 3).add(0.2).requires_grad_() for name in names}


def outcome(op, p):
    """The output and the gradients, or the error."""
    try:
        torch.manual_seed(0)
        out = op(**p)
    except (ValueError, TypeError) as error:
        return str(error)
    leaves = [x for x in p.values() if torch.is_tensor(x) and x.requires_grad]
    leaves += p["phi"].parameters() if isinstance(p.get("phi"), torch.nn.Module) else []
    return [out, *torch.autograd.grad(out.sum(), leaves)]


def assert_paths_agree(op, make):
    ours = outcome(op, make())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(direct, "serves", lambda *_: False)
        general = outcome(op, make())
    if isinstance(ours, str) or isinstance(general, str):
        assert ours == general
        return None
    for a, b in zip(ours, general, strict=True):
        assert_near(a, b, 2e-4, floor=0.1)
    return ours[0]


OPS = pytest.mark.parametrize("op", [tk.hawkes_attention, tk.gsm_attention])


@pytest.mark.parametrize("name", CASES)
def test_the_general_path_matches_reference(name, monkeypatch):
    monkeypatch.setattr(direct, "serves", lambda *_: False)
    check_hawkes(CASES[name], "cpu")
    check_gsm(CASES[name], "cpu", "product")


@OPS
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"times": torch.arange(5).expand(2, 5), "lengths": None},
        {"times": torch.arange(10.0).view(5, 2).T, "lengths": torch.tensor([0, 5]).int()},
        {"causal": False, "scale": 2, "dropout_p": 0.5},
        {"lengths": torch.tensor([0, 0])},
    ],
)
def test_usual_calls_are_direct(op, change):
    assert is_direct(assert_paths_agree(op, lambda: problem(op) | change))


@pytest.mark.parametrize("heads", [1, 2])
def test_tables_and_shared_heads_are_direct(heads):
    def op(phi, **p):
        return tk.hawkes_attention(**p, phi=tk.tabulate(phi, 30) if heads == 2 else phi)

    def make():
        return problem(tk.hawkes_attention) | {"phi": lively_kernel(7, heads)}

    assert is_direct(assert_paths_agree(op, make))


def with_value(value):
    def spoil(x):
        spoiled = x.detach().clone()
        spoiled.view(-1)[1] = value if x.is_floating_point() or abs(value) < 99 else 2**40
        return spoiled.requires_grad_(x.requires_grad)

    return spoil


SPOILERS = [
    *(with_value(x) for x in (-1, 0, 7, 1e31, math.nan, math.inf)),
    lambda x: x[:1],
    lambda x: x[..., :-1],
    lambda x: x[None],
    lambda x: x.half(),
    lambda x: x.short(),
    lambda x: x.bool(),
    lambda x: x.to("meta"),
    lambda x: x.detach().to_sparse(),
    lambda x: x.detach().numpy(),
    lambda x: x.repeat_interleave(2, -1)[..., ::2],
    lambda x: None,
]


@OPS
@settings(max_examples=200)
@given(st.data())
def test_both_paths_treat_odd_arguments_alike(op, data):
    names = sorted(set(problem(op)) - {"phi"})
    name = data.draw(st.sampled_from(names))
    spoil = data.draw(st.sampled_from(SPOILERS[6:] if name in "qkv" else SPOILERS))

    def make():
        p = problem(op)
        return p | {name: spoil(p[name])}

    assert_paths_agree(op, make)


@OPS
def test_saved_tensors_are_torchs_to_manage(op):
    p = problem(op)
    expected = torch.autograd.grad(op(**p).sum(), p["k"])[0]
    out = checkpoint(lambda: op(**p), use_reentrant=False).sum()
    for _ in range(2):
        assert torch.equal(torch.autograd.grad(out, p["k"], retain_graph=True)[0], expected)
    out = op(**p)
    p["times"].zero_()  # the call has its own copy
    assert torch.equal(torch.autograd.grad(out.sum(), p["k"], retain_graph=True)[0], expected)
    with torch.no_grad():
        p["v"].mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        out.sum().backward()
