import math

import numpy as np
import pytest
import torch
from scipy import stats

import tppkernels as tk
from tests.helpers import assert_near
from tests.ops.thinning_cases import (
    FAMILIES,
    FAMILIES_IN_PYTORCH,
    Bump,
    Weibull,
    assert_same_draws,
    build,
    draw,
    readout_parts,
)
from tppkernels import intensity

BOTH = pytest.mark.parametrize("backend", ["cpu", "reference"])


def assert_law(family, gaps, types, horizon, starts=(0, 0)):
    """Kolmogorov-Smirnov on the gaps and chi-squared on the types, against the integrated rates."""
    for row, start in zip(range(family.batch_size), starts, strict=False):
        edges = start + torch.linspace(0, 1, 4001, dtype=torch.float64) ** 2 * (horizon - start)
        rates = family(torch.full((4000,), row), (edges[1:] + edges[:-1]) / 2).double()
        survival = torch.cat([torch.ones(1), torch.exp(-(rates.sum(1) * edges.diff()).cumsum(0))])
        levels = np.interp(gaps[row][types[row] >= 0], edges, (1 - survival) / (1 - survival[-1]))
        assert stats.kstest(levels, "uniform").pvalue > 1e-3
        shares = -survival.diff() @ (rates / rates.sum(1, keepdim=True))
        expected = torch.cat([survival[-1:], shares]) * gaps.shape[1]
        seen = torch.bincount(types[row] + 1, minlength=len(expected))
        assert (
            stats.chi2.sf(((seen - expected) ** 2 / (expected + 0.5)).sum(), len(expected) - 1)
            > 1e-3
        )


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_follow_the_law(name, isa):
    family = build(name)
    assert_law(family, *draw(family, 20_000, horizon=4.0), 4.0)


@pytest.mark.parametrize("length", [0.02, 0.3, 4.0])
@pytest.mark.parametrize("name", [*FAMILIES, *FAMILIES_IN_PYTORCH])
def test_no_rate_is_above_its_bound(name, length):
    family = build(name)
    if isinstance(family, intensity.Steps):
        pytest.skip("it is drawn by inversion, without a bound")
    starts = torch.linspace(0, 4, 60, dtype=torch.float64)
    rows = torch.arange(len(starts)) % family.batch_size
    bounds = family.upper_bound(rows, starts, starts + length)
    for share in torch.linspace(0, 1, 81):
        assert (family(rows, starts + share * length) <= bounds * (1 + 1e-4)).all()


@pytest.mark.parametrize("name", FAMILIES_IN_PYTORCH)
def test_draws_without_a_kernel_follow_the_law(name):
    family = build(name)
    assert_law(family, *draw(family, 5000, horizon=4.0), 4.0)


@pytest.mark.parametrize("types", [1, 17])
@pytest.mark.parametrize("name", FAMILIES)
def test_matches_the_reference_draw_for_draw(name, types, isa):
    family = build(name, types)
    assert_same_draws(
        draw(family, 120, horizon=30.0), draw(family, 120, horizon=30.0, backend="reference")
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_after_a_silence(name, isa):
    family, starts = build(name), torch.tensor([0.4, 2.5])
    gaps, types = draw(family, 20_000, start=starts, horizon=4.0)
    assert (gaps >= starts[:, None]).all()
    assert_law(family, gaps, types, 4.0, starts.tolist())
    expected = draw(family, 120, start=starts, horizon=4.0, backend="reference")
    assert_same_draws((gaps[:, :120], types[:, :120]), expected)


def test_the_mean_gap_after_a_silence():
    rising = intensity.Callback(lambda rows, tau: 0.01 + tau[:, None], 1, 1)
    assert draw(rising, 50_000, start=2)[0].mean() == pytest.approx(2.4198, abs=0.006)


@BOTH
@pytest.mark.parametrize("name", FAMILIES)
def test_a_start_at_or_past_the_horizon_gives_no_event(name, backend):
    gaps, types = draw(build(name), 9, start=torch.tensor([3.0, 7]), horizon=3, backend=backend)
    assert gaps.isinf().all() and (types == -1).all()


@BOTH
def test_rounding_never_puts_a_gap_before_its_start(backend):
    start = 2**24 + 0.5
    gaps, _ = draw(constant(1e3), 9, start=start, backend=backend)
    assert (gaps.double() >= start).all() and (gaps < start + 4).all()


@pytest.mark.parametrize("start", [-1, math.nan, math.inf, torch.ones(3), "now"])
def test_a_bad_start(start):
    with pytest.raises((ValueError, TypeError), match="start"):
        draw(constant(1.0), 1, start=start)


@pytest.mark.parametrize("name", FAMILIES)
def test_same_draws_on_one_and_two_threads(name, threads):
    family, results = build(name), []
    for count in (1, 2):
        threads(count)
        results.append(draw(family, 3000))
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize("name", FAMILIES[:5])
def test_callback_follows_the_law(name):
    family = build(name)
    assert_law(family, *draw(intensity.Callback(family, 2, 3), 5000, horizon=4.0), 4.0)


def test_readout_is_hawkes_attention_and_its_bound_holds():
    q, history, phi, bias, lengths = readout_parts()
    family = intensity.AttentionReadout(q, *history, phi, bias, lengths=lengths)
    rows, last, tau = torch.arange(2), lengths[:, None] - 1, torch.tensor([0.3, 7.0]).double()
    at = {
        "query_times": history[2].gather(1, last) + tau[:, None],
        "query_types": history[3].gather(1, last),
    }
    heads = tk.hawkes_attention(
        q[:, :, None], *history, phi, lengths=lengths, backend="reference", **at
    )
    assert_near(family(rows, tau), torch.nn.functional.softplus(heads.sum(1)[:, 0] + bias), 1e-4)
    bound = family.upper_bound(rows, tau, 3 * tau)
    assert all((family(rows, tau * x) <= bound).all() for x in np.linspace(1, 3, 50))


@BOTH
def test_a_shared_prefix_equals_whole_histories(backend):
    q, (k, v, times, types), phi, bias, _ = readout_parts(rows=4)
    k, v, times, types = (x.nan_to_num()[[0, 0, 1, 1]] for x in (k, v, times, types))
    whole = intensity.AttentionReadout(q, k, v, times, types, phi, bias)
    prefix = k[::2, :, :15], v[::2, :, :15], times[::2, :15], types[::2, :15]
    own = k[:, :, 15:], v[:, :, 15:], times[:, 15:], types[:, 15:]
    split = intensity.AttentionReadout(q, *own, phi, bias, prefix=prefix)
    assert_same_draws(draw(split, 50, backend=backend), draw(whole, 50))


def constant(*rates):
    return intensity.Steps(torch.zeros(1), torch.tensor([[rates]]))


@pytest.mark.parametrize("bound", [None, 2.0, 3.0, 50.0, 1e6])
def test_any_valid_bound_gives_the_same_law(bound):
    gaps, _ = draw(intensity.Callback(constant(2.0), 1, 1, bound), 3000)
    assert stats.kstest(gaps[0], "expon", (0, 0.5)).pvalue > 1e-3


@pytest.mark.parametrize("bound", [None, 0.05])
def test_a_bound_that_is_too_low_is_raised(bound):
    gaps, _ = draw(intensity.Callback(lambda rows, tau: 0.01 + tau[:, None], 1, 1, bound), 50_000)
    assert gaps.mean() == pytest.approx(1.2434, abs=0.01)


def test_a_spike_between_the_probes_is_redrawn():
    family = intensity.Steps(torch.tensor([0, 0.05, 0.2]), torch.tensor([[[1.0], [12.0], [1.0]]]))
    assert_law(family, *draw(intensity.Callback(family, 1, 1), 5000, horizon=4.0), 4.0)


@BOTH
def test_long_gaps_and_types(backend):
    slow = intensity.ExpLinear(torch.tensor([[math.log(0.2)]]), 0.0)
    assert draw(slow, 100_000, backend=backend)[0].mean() == pytest.approx(5, abs=0.05)
    gaps, types = draw(slow, 100_000, horizon=5, backend=backend)
    assert (types == -1).float().mean() == pytest.approx(0.368, abs=0.005)
    assert torch.equal(gaps == math.inf, types == -1)
    assert draw(constant(2.0, 1.0), 100_000, backend=backend)[1].float().mean() == pytest.approx(
        1 / 3, abs=0.005
    )


@BOTH
@pytest.mark.parametrize("scale", [1e-20, 1e-6, 1e6, 1e20])
def test_any_unit_of_time(scale, backend):
    family = intensity.ExpLinear(torch.tensor([[math.log(scale)]]), scale)
    gaps, _ = draw(family, 5000, backend=backend)
    assert stats.kstest(torch.expm1(gaps[0].double() * scale), "expon").pvalue > 1e-3


@pytest.mark.parametrize("how", ["cpu", "reference", "callback", "bounded"])
def test_an_intensity_that_dies_out_ends(how):
    family, backend = intensity.ExpDecay(torch.zeros(1, 1), torch.ones(1, 1), 1.0), how
    if how in ("callback", "bounded"):
        family, backend = intensity.Callback(family, 1, 1, 1.0 if how == "bounded" else None), None
    assert (draw(family, 4000, backend=backend)[1] == -1).float().mean() == pytest.approx(
        math.exp(-1), abs=0.025
    )
    assert draw(constant(0.0, 0.0), 3)[1].tolist() == [[-1] * 3]


@BOTH
def test_a_cliff_is_no_hang(backend):
    gaps, _ = draw(intensity.SoftplusLinear(torch.tensor([[-3e29]]), 1e29), 20, backend=backend)
    assert_near(gaps, torch.full((1, 20), 3.0), 1e-5)


@BOTH
def test_shapes_and_a_horizon_per_row(backend):
    assert draw(intensity.SoftplusLinear(torch.zeros(0, 3), 0.0), 4, backend=backend)[0].shape == (
        0,
        4,
    )
    family = intensity.SoftplusLinear(torch.zeros(2, 3), torch.ones(3))
    types = draw(family, 9, horizon=torch.tensor([0, math.inf]), backend=backend)[1]
    assert (types[0] == -1).all() and (types[1] >= 0).all()


ONE = torch.ones(2, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: intensity.SoftplusLinear(ONE * math.nan, ONE), r"base\[0, 0\] is nan"),
        (lambda: intensity.SoftplusLinear(ONE, torch.ones(4)), "broadcast"),
        (lambda: intensity.ExpLinear(ONE * 100, ONE), "base must be"),
        (lambda: intensity.ExpDecay(ONE, -2 * ONE, ONE), r"base \+ jump"),
        (lambda: intensity.ExpDecay(ONE, ONE, -1.0), "decay"),
        (lambda: intensity.Steps(torch.tensor([1.0, 2]), ONE[None]), "knots must start"),
        (lambda: intensity.Steps(torch.tensor([0.0, 2]), -ONE[None]), "rates"),
        (lambda: intensity.Callback(lambda r, t: -t[:, None] - 1, 1, 1), "fn gave the rate -1"),
        (
            lambda: intensity.Callback(lambda r, t: t[:, None] * math.nan, 1, 1),
            "fn gave the rate nan",
        ),
        (lambda: intensity.Callback(lambda r, t: t, 1, 1), "fn's result"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        tk.thinning(make())


@BOTH
@pytest.mark.parametrize("part", [0, 1])
def test_nan_in_a_readout_raises(part, backend):
    q, history, phi, bias, lengths = readout_parts()
    history[part][1, 0, 0, 0] = math.nan
    with pytest.raises(ValueError, match="row 1 is NaN"):
        tk.thinning(
            intensity.AttentionReadout(q, *history, phi, bias, lengths=lengths), backend=backend
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_subclass_follows_its_known_law(dtype):
    scale = torch.tensor([[1.0, 2.0], [30.0, 10.0]])
    gaps, types = draw(Weibull(scale, device="cpu", dtype=dtype), 5000)
    assert gaps.dtype == dtype
    for row, weights in enumerate(scale.double().numpy() ** -2):
        law = stats.weibull_min(2, scale=weights.sum() ** -0.5)
        assert stats.kstest(gaps[row], law.cdf).pvalue > 1e-3
        assert types[row].double().mean() == pytest.approx(weights[1] / weights.sum(), abs=0.02)


def test_a_subclass_with_a_bound_follows_its_known_law():
    gaps, _ = draw(Bump(torch.ones(1, 1)), 5000)
    assert gaps.isinf().double().mean() == pytest.approx(math.exp(-1), abs=0.02)
    hazards = stats.gamma(2, scale=0.1).cdf(gaps[gaps.isfinite()])
    assert stats.kstest(hazards, stats.truncexpon(1).cdf).pvalue > 1e-3


def test_a_subclass_may_set_its_attributes_itself_and_be_a_module():
    class ByHand(intensity.Intensity, torch.nn.Module):
        batch_size, num_types, device, dtype = 2, 3, torch.device("cpu"), torch.float32
        __call__ = Weibull.__call__

        def __init__(self):
            super().__init__()
            self.scale = torch.nn.Parameter(ONE)

    assert all(map(torch.equal, draw(ByHand(), 9), draw(Weibull(ONE), 9)))


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"__init__": lambda *_: None}, AttributeError, r"Mine has no batch_size: .* super\(\)"),
        ({"__call__": intensity.Intensity.__call__}, NotImplementedError, "Mine must define"),
        ({"__call__": lambda _, rows, tau: tau}, ValueError, r"Mine.__call__ .* got \[2\]"),
        ({"upper_bound": lambda *_: 3.0}, ValueError, "Mine.upper_bound .* got float"),
        ({"__call__": lambda _, rows, tau: ONE[rows] * math.nan}, ValueError, "NaN: .* __call__"),
    ],
)
def test_a_mistake_in_a_subclass_is_named(methods, error, message):
    with pytest.raises(error, match=message):
        tk.thinning(type("Mine", (Weibull,), methods)(ONE))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"batch_size": 2}, "together"),
        ({"batch_size": 2.0, "num_types": 1}, "batch_size must be an integer"),
        ({"batch_size": 2, "num_types": 0}, "num_types must be between"),
        ({"batch_size": 2, "num_types": 1, "dtype": torch.int64}, "dtype must be"),
    ],
)
def test_bad_arguments_of_the_base_class(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        intensity.Intensity(**arguments)
