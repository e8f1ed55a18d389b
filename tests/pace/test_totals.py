"""`totals`, `alive` and `value`, on shops whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import python_models as jobs
from python_models.forecasting.spread import Sums, with_level
from tests.models import logs
from tests.pace import shops
from tests.pace.shops import date

PRICES = {"tea": 2.0, "cake": 6.0}


@pytest.fixture(scope="module")
def growing():
    """5 new customers a day, who then order every 20 days. A third are in the north, and a quarter
    of the orders are for cake."""
    log = shops.shop(customers=100, days=200, new_a_day=5)
    product = np.random.default_rng(0).choice(list(PRICES), len(log), p=[0.75, 0.25])
    log = log.assign(product=product, region=np.where(log["customer"] % 3, "south", "north"))
    log["price"] = log["product"].map(PRICES)
    return shops.fit(log, 200, amount="price", type_column="product")


def test_newcomers_and_their_later_orders_are_in_the_totals(growing):
    """In the period from a to b, they have 5 (b - a) first orders and 0.25 (b^2 - a^2) / 2 others."""
    table = growing.totals(window="60d", every="20d", samples=64)
    assert table["from_new"].tolist() == pytest.approx([150, 250, 350], rel=0.1)
    of_old = growing.expect(window="20d").attrs["expected_total"]
    assert (table["expected"] - table["from_new"]).tolist() == pytest.approx([of_old] * 3, rel=0.03)
    assert table.attrs["expected"] == pytest.approx(table["expected"].sum())
    assert table["amount"].tolist() == pytest.approx((3 * table["expected"]).tolist(), rel=0.05)


def test_the_number_of_newcomers_is_uncertain():
    """Each has one event, so their total is Poisson, and its rate is known from 1,000 of them."""
    rng = np.random.default_rng(0)
    regulars = [logs.poisson(rng, 0.01, 0, 200) for _ in range(5)] + [np.array([0, 1.0, 2.0])]
    log = logs.table([[x] for x in np.linspace(5, 200, 975)] + regulars)
    totals = jobs.fit(log, model="repeat-buying", id_column="id").totals(window="20d").attrs
    assert totals["from_new"] == pytest.approx(100, rel=0.06)
    assert totals["high"] - totals["low"] == pytest.approx(
        np.ptp(stats.poisson(100).interval(0.8)), rel=0.25
    )


def test_a_sample_of_many_arrivals_stands_for_all(growing, monkeypatch):
    monkeypatch.setattr("python_models.pace.arrivals.SAMPLED_EVENTS", 400)
    assert growing.totals(window="20d", samples=16).attrs["from_new"] == pytest.approx(
        150, rel=0.15
    )


def test_the_end_of_a_log_alone_gets_a_warning(growing):
    last_month = growing.frame[growing.frame["time"] > date(170)]
    with pytest.warns(jobs.DataWarning, match="old sequences pass for new ones"):
        growing.totals(last_month, window="1d", samples=1)


@pytest.mark.parametrize("customers", [25, 600])
def test_a_closed_cohort_has_no_newcomers(customers):
    totals = (
        jobs.fit(logs.shop(customers), model="repeat-buying", drift="off")
        .totals(window="60d", samples=8)
        .attrs
    )
    assert totals["from_new"] < 1


@pytest.mark.parametrize(
    ("by", "shares"),
    [("type", {"cake": 0.25, "tea": 0.75}), ("region", {"north": 1 / 3, "south": 2 / 3})],
)
def test_groups_share_out_the_total(by, shares, growing):
    table = growing.totals(window="30d", every="10d", by=by, samples=16)
    by_group = table.groupby("product" if by == "type" else by)[["expected", "from_new"]].sum()
    assert (by_group["expected"] / table.attrs["expected"]).to_dict() == pytest.approx(
        shares, abs=0.03
    )
    assert (by_group["from_new"] / table.attrs["from_new"]).to_dict() == pytest.approx(
        shares, abs=0.05
    )
    assert (
        table.attrs["high"] == growing.totals(window="30d", every="10d", samples=16).attrs["high"]
    )


@pytest.mark.parametrize(
    ("every", "edges"),
    [
        ("month", ["07-21", "08-01", "09-01", "09-04"]),
        ("1mo", ["07-21", "08-21", "09-04"]),
        ("week", ["07-21", "07-24", "07-31", "08-07", "08-14", "08-21", "08-28", "09-04"]),
        ("30d", ["07-21", "08-20", "09-04"]),
        (None, ["07-21", "09-04"]),
    ],
)
def test_periods_are_the_calendars_or_count_from_now(every, edges, growing):
    table = growing.totals(window="45d", every=every, samples=1)
    assert table["start"].dt.strftime("%m-%d").tolist() == edges[:-1]
    assert table["end"].dt.strftime("%m-%d").tolist() == edges[1:]


def test_the_hour_that_summer_time_skips_is_no_period():
    log = logs.office_hours("Europe/Berlin", users=5, days=80)
    table = jobs.fit(log, model="hawkes").totals(until="2023-03-27", every="hour", samples=1)
    assert ((table["end"] - table["start"])[1:] == pd.Timedelta(hours=1)).all()


def test_each_day_has_the_pace_of_its_weekday():
    run = jobs.fit(logs.office_hours(), model="hawkes")
    table = run.totals(window="9d", every="day", samples=32)[1:8].set_index("start")
    by_weekday = table["expected"].groupby(table.index.day_of_week).sum()
    assert by_weekday.tolist() == pytest.approx([60] * 5 + [0] * 2, abs=6)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (
            {"window": "7d", "every": "month"},
            "`every=month` is longer than the window, which is 7 days",
        ),
        ({"window": "7d", "every": "fortnight"}, "`every=fortnight` is none of hour, day, week"),
        ({"window": "30d", "every": 7}, "the limit is 10,000. Give it a unit"),
        ({"window": "7d", "by": "shoe"}, "shoe"),
        ({"window": "7d", "by": "customer"}, "For a row for each sequence, ask expect"),
        ({"window": "7d", "plot": "plot.doc"}, "must end in one of"),
        ({}, "pass either `window` or `until`"),
    ],
)
def test_bad_input_is_named(asked, message, growing):
    with pytest.raises(jobs.InputError, match=message):
        growing.totals(**asked)


def test_the_plot_has_the_history_the_forecast_and_its_band(growing):
    axis = Figure().subplots()
    table = growing.totals(window="20d", every="10d", samples=16, plot=axis)
    history, forecast, _ = axis.get_lines()
    counts = [shops.count_between(growing.frame, day, day + 10) for day in range(10, 200, 10)]
    assert history.get_ydata()[1:-1].tolist() == counts
    assert forecast.get_ydata()[:-1].tolist() == table["expected"].tolist()
    heights = axis.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*table["low"], *table["high"]}


def test_the_command_writes_the_table_and_the_plot(cli, growing, tmp_path):
    growing.frame.to_csv(tmp_path / "log.csv", index=False)
    growing.save(tmp_path / "run")
    line = f"totals {tmp_path}/run {tmp_path}/log.csv --window 14d --every week --by region --samples 8"
    shown = cli(
        *line.split(), "--out", tmp_path / "totals.csv", "--plot", tmp_path / "totals.png", "--json"
    )
    assert pd.read_csv(tmp_path / "totals.csv")["expected"].sum() == pytest.approx(
        shown["expected"]
    )
    assert (tmp_path / "totals.png").read_bytes().startswith(b"\x89PNG")


def test_a_poisson_count_on_a_path_of_the_level_is_negative_binomial():
    rng = np.random.default_rng(0)
    counts = torch.tensor(rng.poisson(200, 20_000) * 1.0)
    scaled = with_level(Sums(counts, 3 * counts), torch.tensor(rng.gamma(50, 1 / 200, 20_000)))
    truth = stats.nbinom(50, 50 / 100).interval(0.8)
    assert np.quantile(scaled.counts, [0.1, 0.9]) == pytest.approx(truth, abs=1.5)
    assert scaled.amounts.tolist() == pytest.approx((3 * scaled.counts).tolist())


def test_alive_is_the_chance_that_a_customer_has_not_left():
    log = logs.stayers_and_leavers()
    table = jobs.fit(log, model="repeat-buying").expect(window="1d")
    has_left = table["id"].str[1:].astype(int) % 2 == 1
    assert table["alive"][has_left].mean() < 0.03
    assert table["alive"][~has_left].mean() > 0.97
    assert table.attrs["expected_alive"] == pytest.approx(300, abs=6)


@pytest.mark.parametrize("amount", [None, "price"])
def test_value_is_the_integral_of_the_discounted_rate(amount):
    log = shops.shop(customers=40, rate=0.1).assign(price=5.0)
    table = shops.fit(log, 360, amount=amount).expect(window="365.25d", discount=0.5, samples=64)
    undiscounted = table["amount" if amount else "expected"]
    share_left = (1 - 1 / 1.5) / np.log(1.5)
    assert (table["value"] / undiscounted).tolist() == pytest.approx([share_left] * 40, rel=0.03)
    assert table.attrs["value_total"] == pytest.approx(share_left * undiscounted.sum(), rel=0.003)


@pytest.mark.parametrize("discount", [-0.1, 10, "5%", np.nan])
def test_a_discount_must_be_a_yearly_rate(discount, growing):
    with pytest.raises(jobs.InputError, match="`discount` is a yearly rate from 0 to 1"):
        growing.expect(until=date(230), discount=discount)


@pytest.mark.parametrize("days_after_first", [1, 14, 27, -1])
def test_bills_keep_their_day_of_the_month(days_after_first):
    dates = pd.date_range("2022-01-01", periods=27, freq="MS") + pd.Timedelta(days=days_after_first)
    customer, month = (np.random.default_rng(0).random((100, 24)) < 0.7).nonzero()
    log = pd.DataFrame({"customer": customer, "date": dates[month]})
    run = jobs.fit(log, model="repeat-buying", final=True)
    drawn = run.forecast(window="3mo", samples=4)
    assert set(drawn["date"]) == set(dates[24:])
    just_after_third = dates[-1] + pd.Timedelta(days=1)
    totals = run.totals(until=just_after_third, samples=32).attrs
    assert totals["expected"] == pytest.approx(3 * 70, rel=0.1)


def test_a_shared_start_that_hides_newcomers_gets_a_warning():
    log = shops.shop(customers=20, days=100, new_a_day=1)
    observed = pd.DataFrame({"start": date([0]), "end": date([100])})
    run = jobs.fit(log, model="hawkes", observed=observed)
    with pytest.warns(jobs.DataWarning, match="all sequences count as watched from one start"):
        run.totals(window="7d", samples=1)
