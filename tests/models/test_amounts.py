import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.data.amounts import AmountBins
from python_models.events.base import IntensityModel
from python_models.registry import model_class
from tests.models import logs
from tests.models.cases import ONE_OF_EACH_KIND

SMALL = {"settings": logs.small(epochs=1)}


def steady(count=300, rate=0.1, seed=0):
    rng = np.random.default_rng(seed)
    return logs.table([np.append(0, logs.poisson(rng, rate, 0, 200)) for _ in range(count)]), rng


def test_bins_keep_the_mean_the_list_prices_and_the_signs():
    rng = np.random.default_rng(0)
    amounts = np.concatenate([rng.pareto(1.5, 50_000), [0] * 9, [4.99] * 5000, -rng.random(30)])
    bins = AmountBins.of(amounts)
    assert np.average(bins.means, weights=bins.counts) == pytest.approx(amounts.mean())
    drawn = np.average(np.mean(bins.examples, 1), weights=bins.counts)
    assert drawn == pytest.approx(amounts.mean(), rel=0.02)
    alone = {x[0]: n for x, n in zip(bins.examples, bins.counts, strict=True) if len(set(x)) == 1}
    assert (alone[0], alone[4.99]) == (9, 5000)
    assert all(len(set(np.sign(examples))) == 1 for examples in bins.examples)


@pytest.mark.parametrize("amounts", [[5.0], [0.0, 0.0], [-1.0, 1e30], [1.0, np.nextafter(1, 2)]])
def test_odd_amounts_have_bins(amounts):
    assert min(AmountBins.of(np.array(amounts)).counts) > 0


def test_each_type_has_its_own_amounts_and_a_blank_is_worth_nothing():
    log, rng = steady()
    log["type"] = rng.choice(["view", "small", "large"], len(log))
    log["price"] = log["type"].map({"small": 4.99, "large": 250.0})
    with pytest.warns(jobs.Notice, match="empty cells of 'price' count as 0"):
        run = jobs.fit(log, amount="price", **SMALL)
    drawn = run.forecast(events=3, raw=True, samples=16)
    usual = drawn["type"].map({"view": 0, "small": 4.99, "large": 250.0})
    assert (drawn["price"] == usual).mean() > 0.995
    totals = run.expect(window="30d", by="type", samples=32).groupby("type").sum(numeric_only=True)
    each = totals["amount"] / totals["expected"]
    assert each.to_dict() == pytest.approx({"view": 0, "small": 4.99, "large": 250}, abs=0.4)
    one = run.forecast(events=1, samples=64)
    assert one["price"][one["type"] == "large"].mean() == pytest.approx(250, rel=0.01)


@pytest.mark.parametrize(("features", "least_right"), [([], 0.99), (["region", "basket"], 0.95)])
def test_a_simulated_log_has_the_amounts_of_its_types(features, least_right):
    """A simulated sequence has no region, which training never saw. That costs some accuracy."""
    log, rng = steady()
    log["type"] = rng.choice(["small", "large"], len(log), p=[0.8, 0.2])
    prices = {"small": 4.99, "large": 250.0}
    log["price"] = log["type"].map(prices)
    regions = pd.Series(rng.choice(["north", "south"], 300), log["id"].unique())
    log["region"] = log["id"].map(regions)
    log["basket"] = rng.poisson(3, len(log))
    run = jobs.fit(log, type_column="type", amount="price", features=features, **SMALL)
    drawn = jobs.simulate(run, sequences=500, events=4)
    assert (drawn["amount"] == 250).mean() == pytest.approx(0.2, abs=0.05)
    assert (drawn["amount"] == drawn["type"].map(prices)).mean() > least_right  # 0.68 by chance


def test_a_customers_own_level_is_learned_under_a_heavy_tail():
    log, rng = steady()
    levels = pd.Series(rng.lognormal(3, 1, 300), log["id"].unique())
    log["price"] = log["id"].map(levels) * rng.lognormal(-0.125, 0.5, len(log))
    table = jobs.fit(log, amount="price", **SMALL).expect(window="30d", samples=32).set_index("id")
    each = table["amount"] / table["expected"]
    assert np.log(each / levels).std() < 0.14  # its 21 amounts tell a level to within 0.11
    assert each.mean() == pytest.approx(levels.mean(), rel=0.04)


def test_evaluate_scores_amounts_beside_simple_means():
    log, rng = steady(600)
    log["type"] = rng.choice(["small", "large"], len(log))
    levels = pd.Series(rng.choice([-8, 8], 600), log["id"].unique())
    log["price"] = log["type"].map({"small": 44, "large": 56}) + log["id"].map(levels)
    log["price"] += rng.normal(0, 3, len(log))
    scores = jobs.fit(log, amount="price", **SMALL).evaluate()
    trivial = {name: x["amount_rmse"] for name, x in scores["baselines"].items()}
    # A mean of n earlier amounts has 1 / n of their variance, and a customer has about 20.
    own_mean = np.hypot(6, 3) * np.sqrt(1 + np.mean(1 / np.arange(1, 21)))
    known = {"constant": np.hypot(10, 3), "markov": np.hypot(8, 3), "own_mean": own_mean}
    assert trivial == pytest.approx(known, rel=0.04)
    assert 3 < scores["amount_rmse"] < 4.5


def test_a_drawn_amount_is_an_input_of_the_next_gap():
    """A large shock is followed within a day, and a small one in ten."""
    rng = np.random.default_rng(0)
    sizes = rng.choice([1.0, 6.0], (150, 30))
    gaps = rng.exponential(np.where(sizes > 3, 1, 10))
    times = gaps.cumsum(1) - gaps
    log = pd.DataFrame({"id": np.arange(150).repeat(30), "t": times.ravel(), "size": sizes.ravel()})
    run = jobs.fit(log, amount="size", settings=logs.small(epochs=3, context=8))
    drawn = run.forecast(log[log["id"] < 10], events=80, raw=True, samples=8)
    drawn["next_gap"] = -drawn.groupby(["id", "sample"])["t"].diff(-1)
    for steps in (drawn["step"] < 60, drawn["step"] >= 64):  # futures become histories at 64
        means = drawn[steps].groupby("size")["next_gap"].mean()
        assert means.tolist() == pytest.approx([10, 1], rel=0.25)


@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_each_kind_draws_amounts_or_refuses(name, tmp_path):
    log = logs.shop(60, 120)
    kind = model_class(name)
    read = {"model": name, "amount": "price", "features": ["plan"]}
    if not issubclass(kind, IntensityModel) or "amount" in kind.ignored_options:
        with pytest.raises(jobs.InputError, match="`amount`"):
            jobs.fit(log, **read | {"features": None})
        return
    run = jobs.fit(log, tmp_path, settings=logs.small(name, epochs=1, least_steps=2), **read)
    table = run.expect(window="20d", samples=16)
    sums = table.groupby(table["customer"] % 3).sum(numeric_only=True)
    truth = [logs.KEPT * plan.price for plan in logs.PLANS.values()]
    assert (sums["amount"] / sums["expected"]).tolist() == pytest.approx(truth, rel=0.3)
    assert jobs.load_run(tmp_path).expect(log, window="20d", samples=16).equals(table)


@pytest.mark.parametrize("split_seed", range(3))
def test_list_prices_that_never_change_are_fitted(split_seed):
    log = logs.subscriptions()
    run = jobs.fit(log, amount="price", model="rmtpp", epochs=1, split_seed=split_seed)
    events = run.predict()
    later = events[events.groupby("customer").cumcount() > 1]
    assert (later["expected_amount"] - later["price"]).abs().mean() < 1


def test_amounts_of_another_kind_get_a_note():
    log = logs.shop(60, 100)
    run = jobs.fit(log, amount="price", model="rmtpp", epochs=1)
    with pytest.warns(jobs.Notice, match="of the amounts lie outside the range"):
        run.predict(log.assign(price=log["price"] * 100))
    with pytest.warns(jobs.Notice, match="'vat' is taken for what the run knows as 'price'"):
        jobs.fit(log.assign(vat=19), amount="vat", from_run=run)
    with pytest.warns(jobs.Notice, match="'customer' looks like the id column"):
        jobs.fit(log, features="customer", model="rmtpp", epochs=1)
