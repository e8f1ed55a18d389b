"""What every attention shares: odd arguments, timelines, and derivatives beyond the first."""

import functools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode
from torch.utils.checkpoint import checkpoint

import tppkernels as tk
from tests.helpers import assert_near, event_times
from tests.ops.attention_cases import CASES, check_hawkes, lively_kernel
from tppkernels.ops.runtime import backends, native

OPS = pytest.mark.parametrize("op", [tk.hawkes_attention, tk.gsm_attention, tk.lag_bias_attention])


def problem(op):
    torch.manual_seed(0)
    p = {name: torch.randn(2, 2, 5, 4, requires_grad=True) for name in "qkv"}
    p |= {"times": event_times(2, 5), "lengths": torch.tensor([5, 3])}
    if op is tk.gsm_attention:
        names = ("frequency", "lengthscale", "weight")
        return p | {name: torch.rand(2, 5, 3).add(0.2).requires_grad_() for name in names}
    kernel = "phi" if op is tk.hawkes_attention else "bias"
    return p | {"types": torch.randint(3, (2, 5)) * 2, kernel: lively_kernel(7, 2)}


def leaves_of(p):
    leaves = [x for x in p.values() if torch.is_tensor(x) and x.requires_grad]
    modules = [x for x in p.values() if isinstance(x, torch.nn.Module)]
    return leaves + [parameter for module in modules for parameter in module.parameters()]


def outcome(op, p, backend):
    """The output and the gradients, or the error."""
    try:
        torch.manual_seed(0)
        out = op(**p, backend=backend)
    except (ValueError, TypeError) as error:
        return str(error)
    return [out, *torch.autograd.grad(out.sum(), leaves_of(p))]


def assert_backends_agree(op, p):
    fast, slow = outcome(op, p, None), outcome(op, p, "reference")
    if isinstance(fast, str) or isinstance(slow, str):
        assert fast == slow
        return
    for a, b in zip(fast, slow, strict=True):
        assert_near(a, b, 2e-3 if a.dtype == torch.half else 2e-4, floor=0.1)


@OPS
@pytest.mark.parametrize(
    "change",
    [
        {"times": torch.arange(5).expand(2, 5), "lengths": None},
        {"times": torch.arange(10.0).view(5, 2).T, "lengths": torch.tensor([0, 5]).int()},
        {"causal": False, "scale": 2, "dropout_p": 0.5},
        {"lengths": torch.tensor([0, 0])},
        {"window": 2**40, "max_lag": 10**40},
    ],
)
def test_unusual_calls(op, change):
    assert not isinstance(outcome(op, problem(op) | change, "cpu"), str)
    assert_backends_agree(op, problem(op) | change)


def test_one_head_of_phi_serves_all():
    op = tk.hawkes_attention
    assert_backends_agree(op, problem(op) | {"phi": lively_kernel(7, 1)})


def with_value(value):
    def spoil(x):
        spoiled = x.detach().clone()
        spoiled.view(-1)[1] = value if x.is_floating_point() or abs(value) < 99 else 2**40
        return spoiled.requires_grad_(x.requires_grad)

    return spoil


BAD_VALUES = [with_value(x) for x in (-1, 0, 7, 1e31, math.nan, math.inf)]
BAD_FORMS = [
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
def test_the_kernel_and_the_reference_treat_odd_arguments_alike(op, data):
    p = problem(op)
    name = data.draw(st.sampled_from([name for name in p if torch.is_tensor(p[name])]))
    spoil = data.draw(st.sampled_from(BAD_FORMS if name in "qkv" else BAD_FORMS + BAD_VALUES))
    assert_backends_agree(op, p | {name: spoil(p[name])})


def test_tensors_are_read_without_dlpack_too():
    native.cpu().use_dlpack(False)
    try:
        check_hawkes(CASES["grouped"], "cpu")
    finally:
        native.cpu().use_dlpack(True)


@OPS
def test_saved_tensors_are_torchs_to_manage(op):
    p = problem(op)
    expected = torch.autograd.grad(op(**p).sum(), p["k"])[0]
    out = checkpoint(lambda: op(**p), use_reentrant=False).sum()
    for _ in range(2):
        assert torch.equal(torch.autograd.grad(out, p["k"], retain_graph=True)[0], expected)
    out, log_normalizer = op(**p, return_log_normalizer=True)
    for tensor in (p["times"], p["lengths"], log_normalizer):
        tensor.zero_()  # the call has its own copies
    assert torch.equal(torch.autograd.grad(out.sum(), p["k"], retain_graph=True)[0], expected)
    with torch.no_grad():
        p["v"].mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        out.sum().backward()


@OPS
def test_a_timeline_stands_for_its_tensors_under_every_mask(op):
    p = problem(op)
    given = {"times": p["times"].clone(), "lengths": p["lengths"].clone()}
    timeline = tk.Timeline(**given, types=p.get("types"))
    for tensor in given.values():
        tensor.zero_()
    shared = p | {"times": timeline, "lengths": None} | ({"types": None} if "types" in p else {})
    with torch.inference_mode():  # what it keeps from here must serve training too
        op(**shared, window=2)
    for mask in ({"window": 2}, {}, {"max_lag": 1.0}, {"window": 2, "causal": False}):
        with_timeline, plain = (outcome(op, x | mask, "cpu") for x in (shared, p))
        assert all(map(torch.equal, with_timeline, plain))


def test_a_timeline_is_checked_against_each_phi():
    p = problem(tk.hawkes_attention)
    timeline = tk.Timeline(
        p["times"], torch.tensor([[0, 1, 2, 3, 0], [0, 0, 0, 9, 9]]), p["lengths"]
    )
    heads = (p["q"], p["k"], p["v"])
    tk.hawkes_attention(*heads, timeline, None, tk.LagKernel(4, 2))
    with pytest.raises(ValueError, match=r"between 0 and 2, but types\[0, 3\] is 3"):
        tk.hawkes_attention(*heads, timeline.to("cpu"), None, tk.LagKernel(3, 2))


@OPS
@pytest.mark.parametrize("causal", [True, False])
def test_higher_derivatives_come_from_the_reference_with_one_warning(op, causal, monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    p = problem(op) | {"causal": causal, "window": 4, "dropout_p": 0.2}
    p["k"] = p["q"]  # each use of a tensor counts once
    leaves = leaves_of(p)

    def derivatives(backend):
        torch.manual_seed(0)
        loss, found = op(**p, backend=backend).square().sum(), []
        for _ in range(3):
            grads = torch.autograd.grad(loss, leaves, create_graph=True)
            loss = sum(grad.square().mean() for grad in grads)
            found += grads
        return found

    with pytest.warns(tk.BackendWarning, match="no second derivative") as warnings:
        for fast, slow in zip(derivatives("cpu"), derivatives("reference"), strict=True):
            assert_near(fast, slow, 2e-3)
    assert len(warnings) == len({str(warning.message) for warning in warnings})


@OPS
@pytest.mark.filterwarnings("error::tppkernels.BackendWarning")
def test_create_graph_alone_stays_on_the_kernel(op, monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    p = problem(op)
    plain, kept = (
        torch.autograd.grad(op(**p).sum(), p["q"], create_graph=flag)[0] for flag in (False, True)
    )
    assert kept.requires_grad and torch.equal(plain, kept)


@OPS
@pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning")
def test_batched_gradients(op):
    p = problem(op)
    out = op(**p)
    probes = torch.randn(3, *out.shape)
    pull = functools.partial(torch.autograd.grad, out, leaves_of(p), retain_graph=True)
    expected = [torch.stack(grads) for grads in zip(*map(pull, probes), strict=True)]
    for batched in (pull(probes, is_grads_batched=True), torch.vmap(pull)(probes)):
        for a, b in zip(batched, expected, strict=True):
            assert_near(a, b, 2e-4)


def test_an_apple_gpu_is_refused():
    with FakeTensorMode(), pytest.raises(ValueError, match="times is on an Apple GPU"):
        tk.Timeline(torch.zeros(1, 3, device="mps"))


@pytest.mark.parametrize("layer", [tk.HawkesAttention(4, 1, 1), tk.GSMAttention(4, 1)])
def test_a_timeline_that_changed_before_the_backward_pass_is_refused(layer):
    times = torch.arange(5.0)[None]
    timeline = tk.Timeline(times)
    out = layer(torch.randn(1, 5, 4), timeline)
    timeline.copy_(tk.Timeline(times / 2))
    with pytest.raises(RuntimeError, match="was changed before its backward pass"):
        out.sum().backward()
