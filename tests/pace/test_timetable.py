"""The season, holidays and covariates, on shops whose true effects are known."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from tests.models import logs
from tests.pace import shops
from tests.pace.shops import before, date

CHRISTMAS = 357  # of 2023, in days since the start


def seasonal(days):
    return np.exp(0.5 * np.cos(2 * np.pi * days / 365.25))


def test_a_season_is_learned_and_forecast():
    run = shops.fit(shops.shop(seasonal, customers=100, days=800, rate=0.1), 800)
    table = run.totals(window="360d", every="30d", samples=16)
    truth = seasonal(800 + np.arange(360.0)).reshape(12, 30).sum(1)
    shares = table["expected"] / table["expected"].sum()
    assert shares.tolist() == pytest.approx(truth / truth.sum(), rel=0.12)


def test_one_hump_is_no_season():
    """Held-out customers would share it, but later time does not."""
    log = shops.shop(
        lambda x: 1 + np.exp(-(((x - 180) / 60) ** 2)), customers=100, days=730, rate=0.1
    )
    assert not jobs.inspect(log)["season"]


@pytest.fixture(scope="module")
def shut_at_christmas():
    """With dates only, and at most one visit a day."""
    log = shops.shop(lambda days: np.floor(days) != CHRISTMAS, customers=200, days=364, rate=0.3)
    return log.assign(time=log["time"].dt.normalize()).drop_duplicates()


@pytest.mark.parametrize(
    "holidays",
    [
        "US",
        "de-by",
        ["2023-12-25", "2024-12-25"],
        pd.DataFrame(
            {"ds": ["2023-05-01", "2023-12-25", "2024-12-25"], "holiday": ["May", "Xmas", "Xmas"]}
        ),
    ],
    ids=["country", "region", "list", "table"],
)
def test_a_shop_that_was_shut_at_christmas_will_be_again(holidays, shut_at_christmas):
    run = jobs.fit(shut_at_christmas, model="repeat-buying", holidays=holidays, final=True)
    days = run.totals(until="2024-12-28", every="day", samples=1).set_index("start")["expected"]
    assert days["2024-12-25"] < 0.05 * days["2024-12-18"]


def test_other_holidays_are_no_christmas(shut_at_christmas):
    run = jobs.fit(shut_at_christmas, model="repeat-buying", holidays="US", final=True)
    days = run.totals(until="2024-07-12", every="day", samples=8).set_index("start")["expected"]
    assert days["2024-07-04"] == pytest.approx(days["2024-07-11"], rel=0.2)


@pytest.mark.parametrize(
    "countries", [["US", "FR"], "us, fr,", {"US", "FR"}, pd.Series(["US", "FR"])]
)
def test_several_countries_give_the_holidays_of_each(countries):
    run = shops.fit(shops.shop(customers=20, days=60), 60, "hawkes", holidays=countries)
    days = np.array(run.manifest.data.shared_pace.timetable.holidays.days, "datetime64[D]")
    assert {"2023-07-04", "2023-07-14"} <= set(days.astype(str))


def test_holidays_that_change_nothing_get_a_warning():
    with pytest.warns(
        jobs.DataWarning, match="holidays: none in the training data clearly differs"
    ):
        run = shops.fit(shops.shop(), 360, holidays="US")
    assert run.manifest.data.pace.is_steady


def test_a_saved_run_needs_no_table_of_holidays(shut_at_christmas, tmp_path):
    dates = pd.DataFrame({"date": ["2023-12-25", "2024-01-02"]})
    jobs.fit(shut_at_christmas, tmp_path / "run", model="repeat-buying", holidays=dates)
    days = jobs.totals(tmp_path / "run", shut_at_christmas, window="3d", every="day", samples=32)
    assert days["expected"][1] < 0.05 * days["expected"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holidays": "Atlantis"}, "`holidays='Atlantis'`: there is no such country"),
        ({"holidays": "US-XX"}, "no such country, region or file"),
        ({"holidays": "missing.csv"}, "missing.csv"),
        ({"season": "on"}, "`season='on'` needs dates, and a year of them"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jobs.InputError, match=message):
        shops.fit(shops.shop(customers=30), 100, **options)


def test_holidays_need_dates():
    with pytest.raises(jobs.InputError, match="`holidays` needs dates"):
        jobs.fit(jobs.simulate(sequences=20), model="hawkes", holidays="US")


# Covariates that all sequences share.

RAIN = np.random.default_rng(0).gamma(1, 1, 400)


def weather(days=400, **columns):
    return pd.DataFrame({"date": date(np.arange(400)), "rain": RAIN, **columns})[:days]


@pytest.fixture(scope="module")
def rainy():
    """A unit of rain takes 30% off the rate."""
    log = shops.shop(lambda days: 0.7 ** RAIN[days.astype(int)], rate=0.1)
    noise = np.random.default_rng(1).normal(size=400)
    return shops.fit(log, 360, covariates=weather(noise=noise))


def test_a_shared_effect_is_found_and_noise_is_not(rainy):
    effects = rainy.effects().set_index("feature")
    assert effects.loc["rain", "low"] < 0.7 < effects.loc["rain", "high"]
    assert effects.loc["rain", "high"] - effects.loc["rain", "low"] < 0.05
    assert [x.is_kept for x in rainy.manifest.data.shared_pace.covariate_effects] == [True, False]


@pytest.mark.parametrize("first_day", [0, 360], ids=["with the past", "the future alone"])
def test_a_scenario_changes_the_forecast_by_the_effect(first_day, rainy):
    def total(rain):
        table = weather(noise=0.0)
        table.loc[360:, "rain"] = rain
        return rainy.expect(window="30d", covariates=table[first_day:]).attrs["expected_total"]

    assert total(0) == pytest.approx(300 * 0.1 * 30, rel=0.08)
    assert total(2) / total(0) == pytest.approx(0.7**2, rel=0.05)


@pytest.mark.parametrize("job", [jobs.expect, jobs.totals, jobs.forecast])
def test_covariates_must_last_through_the_window(job, rainy):
    job(rainy, window="40d", samples=1)  # their last row holds for its day
    with pytest.raises(
        jobs.InputError, match="`covariates` end at 2024-02-05 00:00:00, before the forecast"
    ):
        job(rainy, window="41d")


def test_a_saved_run_asks_for_its_dataframe_of_covariates(rainy, tmp_path):
    opened = jobs.load_run(rainy.save(tmp_path / "run"))
    with pytest.raises(jobs.InputError, match="fitted with a DataFrame as `covariates`"):
        opened.expect(rainy.frame, window="7d")
    again = opened.expect(rainy.frame, window="7d", covariates=rainy.tables["covariates"].frame)
    assert again.attrs == rainy.expect(window="7d").attrs


def test_a_run_without_covariates_takes_no_scenario():
    run = shops.fit(shops.shop(customers=30), 100)
    with pytest.raises(jobs.InputError, match="was fitted without `covariates`"):
        run.expect(window="7d", covariates=weather())


# Covariates of each sequence.

CAMPAIGNS = [(60, 90), (150, 180), (270, 300)]


def campaign_shop(lift):
    """Campaigns go to the customers below 100, who buy three times as often, in the busiest months."""

    def pace(days):
        is_on = np.any([(days >= first) & (days < stop) for first, stop in CAMPAIGNS], axis=0)
        is_target = np.arange(300)[:, None] < 100
        return np.where(is_target, 3 * np.where(is_on, lift, 1), 1) * np.where(is_on, 1.3, 1)

    return shops.shop(pace)


def campaigns(periods=CAMPAIGNS):
    rows = [(n, date(first), date(stop - 1)) for n in range(100) for first, stop in periods]
    return pd.DataFrame(rows, columns=["customer", "start_date", "end_date"])


def test_a_promotion_for_the_busiest_is_not_credited_with_their_habits():
    with pytest.warns(jobs.DataWarning, match="show no clear effect"):
        run = shops.fit(campaign_shop(lift=1), 360, covariates=campaigns())
    [effect] = run.effects().itertuples()
    assert effect.low < 1 < effect.high
    assert effect.ratio == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("model", ["repeat-buying", "hawkes-attention"])
def test_a_promotion_lifts_only_those_who_get_it(model):
    settings = {"epochs": 1} if model == "hawkes-attention" else {}
    run = shops.fit(
        campaign_shop(lift=1.5), 360, model, covariates=campaigns(), drift="off", settings=settings
    )
    assert run.effects()["ratio"].item() == pytest.approx(1.5, rel=0.08)
    planned = campaigns([(360, 390)])
    usual, lifted = (
        run.expect(window="30d", samples=32, **scenario)
        .set_index("customer")["expected"]
        .sort_index()
        for scenario in ({}, {"covariates": planned})
    )
    assert lifted[:100].sum() / usual[:100].sum() == pytest.approx(1.5, rel=0.1)
    assert lifted[100:].sum() / usual[100:].sum() == pytest.approx(1, rel=0.04)


def test_a_column_that_is_the_same_for_all_customers_is_shared():
    log = before(
        shops.shop(lambda days: 0.7 ** RAIN[days.astype(int)], customers=60, rate=0.3), 360
    )
    table = weather().merge(pd.DataFrame({"customer": range(60)}), how="cross")
    run = shops.fit(log, 360, covariates=table)
    [effect] = run.manifest.data.shared_pace.timetable.covariate_effects
    assert np.exp(effect.log_ratio) == pytest.approx(0.7, abs=0.03)


def test_a_scenario_may_give_a_shared_covariate_to_one_customer(rainy):
    downpour = weather(noise=0.0)[360:].assign(customer=7, rain=RAIN[360:] + 2)
    usual, wet = (
        rainy.expect(window="30d", samples=1, **scenario).set_index("customer")["expected"]
        for scenario in ({}, {"covariates": downpour})
    )
    assert wet[7] / usual[7] == pytest.approx(0.7**2, rel=0.05)
    assert wet.drop(7).tolist() == pytest.approx(usual.drop(7).tolist(), rel=0.01)


def test_a_welcome_offer_is_not_credited_with_the_zeal_of_the_new():
    rng = np.random.default_rng(0)
    firsts = rng.integers(0, 200, 600)
    ages = [
        np.append(logs.poisson(rng, 0.05, 0, 360 - x), rng.exponential(20, rng.poisson(4)))
        for x in firsts
    ]
    log = logs.table(
        [first + np.append(0, np.sort(x)) for first, x in zip(firsts, ages, strict=True)]
    )
    offers = pd.DataFrame(
        {"id": log["id"].unique(), "start": date(firsts), "end": date(firsts + 13)}
    )
    [effect] = shops.fit(log, 360, covariates=offers).effects().itertuples()
    assert effect.low < 1 < effect.high


def test_no_visit_is_moved_into_a_closure_of_several_days():
    log = shops.shop(lambda days: days % 50 >= 3, customers=100, days=195, rate=0.5)
    log = log.assign(time=log["time"].dt.normalize()).drop_duplicates()
    shut = date([day for day in range(250) if day % 50 < 3])
    run = jobs.fit(log, model="repeat-buying", holidays=shut)
    days = run.totals(window="12d", every="day", samples=32, holidays=shut)["expected"]
    assert days[5:8].max() < 0.05 * days[0]
    with pytest.raises(jobs.InputError, match="`holidays` were settled when the run was fitted"):
        run.totals(window="12d", holidays=shut[:-1])


def test_a_value_in_another_unit_is_refused_at_once(rainy):
    with pytest.raises(
        jobs.InputError, match=r"'rain' is -100, and was from 0.* Is it in the same unit"
    ):
        rainy.expect(window="7d", covariates=weather(noise=0.0, rain=-100.0)[360:])


def test_a_scenario_for_no_known_customer_gets_a_warning(rainy):
    with pytest.warns(jobs.DataWarning, match="column 'customer' names no sequence of the log"):
        rainy.expect(window="7d", samples=1, covariates=weather(noise=0.0, customer="C3")[360:])


def test_a_name_is_measured_against_the_commonest():
    skies = np.where(RAIN > 1.5, "snow", "sun")
    log = shops.shop(lambda days: np.where(skies[days.astype(int)] == "snow", 0.5, 1))
    table = weather(sky=skies).drop(columns="rain")
    run = shops.fit(log, 360, covariates=table)
    [effect] = run.effects().itertuples()
    assert (effect.feature, effect.value) == ("sky", "snow")
    assert effect.ratio == pytest.approx(0.5, abs=0.05)
    with pytest.warns(jobs.DataWarning, match=r"column 'sky' has \['hail'\]"):
        run.expect(window="7d", samples=1, covariates=table[360:].assign(sky="hail"))


def test_named_days_that_would_hold_until_the_next_get_a_warning():
    sales = pd.DataFrame({"date": date(np.arange(0, 400, 5)), "sale": ["flash", "mail"] * 40})
    warnings = jobs.inspect(shops.shop(customers=30), covariates=sales)["warnings"]
    assert any("is taken to hold until the next row" in warning for warning in warnings)


def test_zoned_holidays_of_a_log_without_a_zone_are_taken_as_written(shut_at_christmas):
    in_tokyo = pd.DatetimeIndex(["2023-12-25"], tz="Asia/Tokyo")
    run = jobs.fit(shut_at_christmas, model="repeat-buying", holidays=in_tokyo)
    assert run.effects()["ratio"].item() < 0.05
    with pytest.warns(jobs.DataWarning, match="`holidays` lists none after 2023-12-25"):
        run.expect(window="7d", samples=1)


def test_a_scenario_without_values_gets_a_warning(rainy):
    with pytest.warns(jobs.DataWarning, match=r"\['rain'\] has no value at all"):
        rainy.expect(window="7d", samples=1, covariates=weather(noise=0.0, rain=np.nan)[360:])


def test_a_scenario_in_words_is_refused_for_that(rainy):
    with pytest.raises(jobs.InputError, match=r"\['rain'\] must hold numbers"):
        rainy.expect(window="7d", covariates=weather(noise=0.0, rain="yes")[360:])
