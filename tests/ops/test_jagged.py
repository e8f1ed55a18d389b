"""Jagged tensors give what each sequence gives alone, on the fused kernels."""

import pytest
import torch

import tppkernels as tk
from tests.helpers import assert_near, event_times
from tests.ops.attention_cases import lively_kernel

pytestmark = pytest.mark.filterwarnings("error::tppkernels.BackendWarning")
LENGTHS = (5, 0, 9, 1)


def jagged(rows):
    return torch.nested.as_nested_tensor(list(rows), layout=torch.jagged)


def heads(lengths):
    """One leaf [L, H, D] for each sequence."""
    return [torch.randn(length, 2, 4, requires_grad=True) for length in lengths]


def call(name, q, k, v, times, types, spectrum, phi, **options):
    q, k, v = (x.transpose(1, 2) for x in (q, k, v))
    if name == "gsm":
        out = tk.gsm_attention(q, k, v, times, spectrum, spectrum, spectrum, causal=True, **options)
    else:
        out = getattr(tk, f"{name}_attention")(q, k, v, times, types, phi, **options)
    return out.transpose(1, 2)


@pytest.mark.parametrize("name", ["hawkes", "lag_bias", "gsm"])
def test_self_attention(name):
    q, k, v = heads(LENGTHS), heads(LENGTHS), heads(LENGTHS)
    times = [event_times(n) for n in LENGTHS]
    types = [torch.randint(3, (n,)) for n in LENGTHS]
    spectrum = [torch.rand(n, 2) for n in LENGTHS]
    parts = q, k, v, times, types, spectrum
    phi = lively_kernel(3, 2)
    out = call(name, *map(jagged, parts), phi, next_times=jagged(x + 0.5 for x in times))
    alone = [
        call(name, *(x[None] for x in row), phi, next_times=row[3][None] + 0.5)[0]
        for row in zip(*parts, strict=True)
    ]
    assert [len(row) for row in out.unbind()] == list(LENGTHS)
    found, expected = torch.cat(out.unbind()), torch.cat(alone)
    assert_near(found, expected, 1e-4)
    grads = [torch.autograd.grad(y.square().sum(), q + k + v) for y in (found, expected)]
    assert_near(*map(torch.cat, grads), 1e-4)


@pytest.mark.parametrize("are_queries_jagged", [True, False])
def test_cross_attention(are_queries_jagged):
    counts = (2, 3, 0, 4) if are_queries_jagged else (3, 3, 3, 3)
    batched = jagged if are_queries_jagged else torch.stack
    q, k = heads(counts), heads(LENGTHS)
    times, at = ([event_times(n) for n in sizes] for sizes in (LENGTHS, counts))
    phi = lively_kernel(1, 2)
    keys = jagged(k)
    out = call(
        "lag_bias", batched(q), keys, keys, jagged(times), None, None, phi, query_times=batched(at)
    )
    for n, row in enumerate(out.unbind()):
        keys = k[n][None]
        alone = call(
            "lag_bias",
            q[n][None],
            keys,
            keys,
            times[n][None],
            None,
            None,
            phi,
            query_times=at[n][None],
        )
        assert_near(row, alone[0], 1e-4)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (
            jagged([torch.zeros(3), torch.zeros(2)]),
            {},
            "times must have sequences of the same lengths",
        ),
        (tk.Timeline(jagged([torch.zeros(3), torch.zeros(2)])), {}, "of the same lengths"),
        (torch.zeros(2, 3), {}, "times must be jagged like k"),
        (
            torch.zeros(2, 3),
            {"lengths": torch.tensor([2, 3])},
            "lengths must be None, as k is jagged",
        ),
    ],
)
def test_a_mismatch_is_named(times, options, message):
    q = jagged(heads((2, 3)))
    with pytest.raises((TypeError, ValueError), match=message):
        call("hawkes", q, q, q, times, None, None, tk.LagKernel(1, 2), **options)
