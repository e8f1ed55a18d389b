"""The time scale that `GSMAttention` takes from its first batch."""

import copy
import math

import pytest
import torch

import tppkernels as tk
from tests.helpers import assert_near

X = torch.linspace(-1, 1, 80).view(2, 5, 8)
SECONDS = torch.tensor([[0.0, 1, 2, 3, 4], [1, 2, 3, 4, 9]]) * 86400 + 1.7e9


def test_it_is_written_once():
    layer = tk.GSMAttention(8, 2)
    layer(X[:, :1], SECONDS[:, :1])  # one event has no span
    layer(X, SECONDS)
    version = layer.time_scale._version
    layer(X, SECONDS * 2)
    assert layer.time_scale == 8 * 86400 and layer.time_scale._version == version


@pytest.mark.parametrize("is_set_before", [False, True])
def test_half_precision_keeps_it(is_set_before):
    layer = tk.GSMAttention(8, 2, lengthscale="removed")
    expected = tk.GSMAttention(8, 2, lengthscale="removed")
    expected.load_state_dict(layer.state_dict())
    if is_set_before:
        layer(X, SECONDS)
    assert_near(layer.half()(X.half(), SECONDS), expected(X, SECONDS), 1e-2)
    assert layer.time_scale == 8 * 86400


@pytest.mark.parametrize("stored", [0.0, math.inf])
def test_a_stored_scale_that_is_unset_is_found_again(stored):
    layer = tk.GSMAttention(8, 2)
    expected = layer(X, SECONDS)
    layer.load_state_dict(layer.state_dict() | {"time_scale": torch.tensor(stored)})
    assert torch.equal(layer(X, SECONDS), expected)


def test_max_lag_is_in_the_unit_of_the_times():
    by_lag = tk.GSMAttention(8, 2, max_lag=1.5 * 86400)
    by_place = tk.GSMAttention(8, 2, window=2)
    by_place.load_state_dict(by_lag.state_dict())
    assert torch.equal(by_lag(X[:1], SECONDS[:1]), by_place(X[:1], SECONDS[:1]))


def test_bad_times_do_not_set_it():
    layer = tk.GSMAttention(8, 2)
    with pytest.raises(ValueError, match="times must not decrease"):
        layer(X, SECONDS.flip(1))
    assert layer.time_scale == 0


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_times_far_past_the_scale_give_no_nan(backend):
    layer = tk.GSMAttention(8, 2, time_scale=1e-30, backend=backend)
    with pytest.raises(ValueError, match="times span"):
        layer(X, SECONDS.double() * 1e9)
    out = layer(X, SECONDS.double() * 1e-6)
    grads = torch.autograd.grad(out.sum(), list(layer.parameters()))
    assert all(x.isfinite().all() for x in (out, *grads))


@pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning")
def test_an_unset_scale_may_be_swapped_in():
    layer = tk.GSMAttention(8, 2)
    fresh = copy.deepcopy(layer.state_dict())
    expected = layer(X, SECONDS)
    call = torch.vmap(lambda x: torch.func.functional_call(layer, fresh, (x, SECONDS)))
    assert_near(call(X[None])[0], expected, 1e-4)


@pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning")
def test_a_compiled_vmap_sets_it_from_all_samples():
    layer = tk.GSMAttention(8, 2)
    by_row = torch.vmap(lambda x, times: layer(x[None], times[None])[0])
    out = torch.compile(by_row, fullgraph=True, backend="aot_eager")(X, SECONDS)
    assert layer.time_scale == 8 * 86400
    assert_near(out, layer(X, SECONDS), 1e-4)
