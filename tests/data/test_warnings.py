"""Dirt that would move the answer gets a warning that names its rows, and a clean log gets none."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from python_models import InputError
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.data.series.load import load_series
from tests.data.files import EPOCHS, KINDS, LOG, PRICES, TIMES, USERS, read, saved

START = pd.Timestamp("2023-03-01")
LAST_DAY = "2023-06-08"


def on_days(days, customers=40, seed=0):
    """A log with a row at each of these times, in days from the start."""
    owners = np.random.default_rng(seed).integers(1, customers + 1, len(days))
    dates = START + pd.to_timedelta(np.sort(days), "D").round("s")
    return pd.DataFrame({"customer": owners, "date": dates})


def orders(days=100, daily=6):
    """The same number on each day, with dates only."""
    log = on_days(np.repeat(np.arange(days), daily))
    return log.assign(order_id=1000 + np.arange(len(log)))


def warnings_of(source, **options):
    return read(source, **options).notes.warnings


def the_warning(source, **options):
    [warning] = warnings_of(source, **options)
    return warning


def with_dates(log, dates):
    """With other dates in the rows at these places."""
    log = log.copy()
    for place, date in dates.items():
        log.loc[place, "date"] = pd.Timestamp(date)
    return log


def test_a_stray_last_date_is_named_with_its_row_and_its_harm(tmp_path):
    warning = the_warning(saved(tmp_path, with_dates(orders(), {300: "2023-07-18"})))
    assert "log.csv, row 302: 2023-07-18 lies far beyond" in warning
    assert "this row alone moves the log's end by 40 days" in warning
    assert warning.endswith("Correct or remove it")


def test_strays_at_several_distances_are_one_warning():
    warning = the_warning(with_dates(orders(), {10: "2024-06-07", 20: "2023-07-18"}))
    assert "row 11: 2024-06-07" in warning
    assert "this row and 1 more move the log's end by 365 days" in warning


def test_a_placeholder_is_not_also_a_stray():
    assert "If it is a placeholder" in the_warning(with_dates(orders(), {5: "2099-12-31"}))


@pytest.mark.parametrize(("end_time", "count"), [("log", 1), ("own", 0), ("2023-08-01", 0)])
def test_the_end_is_judged_only_where_the_last_row_sets_it(end_time, count):
    log = with_dates(orders(), {300: "2023-07-18"})
    assert len(warnings_of(log, end_time=end_time)) == count


def test_the_end_is_not_judged_where_a_table_states_it(tmp_path):
    watched = saved(tmp_path, "start,end\n2023-03-01,2023-08-01\n")
    assert warnings_of(with_dates(orders(), {300: "2023-07-18"}), observed=str(watched)) == []


def test_a_thin_tail_is_named_with_its_first_day(tmp_path):
    log = orders()
    is_kept = (log.date < "2023-05-25") | (log.index % 18 == 5)
    warning = the_warning(saved(tmp_path, log[is_kept]))
    assert "falls abruptly from 2023-05-25: the last 15 days have 5 rows, against 90" in warning
    assert "log.csv, row 512" in warning
    assert "`end_time='2023-05-24'`" in warning


def _weekdays_busy(rng):
    days = rng.uniform(0, 61, 6000)  # it ends on a Sunday
    is_weekend = (START + pd.to_timedelta(days, "D")).day_of_week >= 5
    return days[~is_weekend | (rng.random(len(days)) < 0.05)]


def _shut_at_weekends(rng):
    days = rng.uniform(0, 59, 1000)
    is_weekend = (START + pd.to_timedelta(days, "D")).day_of_week >= 5
    return np.append(days[~is_weekend], 61.1)  # one row early on Monday


NATURAL_DAYS = {
    "steady": lambda rng: rng.uniform(0, 200, 2000),
    "sparse": lambda rng: rng.uniform(0, 200, 40),
    "aftershocks": lambda rng: 0.01 * 10 ** rng.uniform(0, 4, 2000),
    "fading steeply": lambda rng: rng.exponential(20, 2000),
    "fading to nothing": lambda rng: 200 * rng.beta(1, 3, 20_000),
    "growing": lambda rng: 200 * rng.beta(2, 1, 2000),
    "quiet at weekends": _weekdays_busy,
}


@pytest.mark.parametrize("name", NATURAL_DAYS)
@pytest.mark.parametrize("dates_only", [False, True])
def test_a_clean_log_gets_no_warning(name, dates_only):
    days = NATURAL_DAYS[name](np.random.default_rng(1))
    log = on_days(np.floor(days) if dates_only else days, customers=len(days) // 5)
    assert warnings_of(log) == []


def test_the_first_row_after_a_weekend_is_no_stray():
    assert warnings_of(on_days(_shut_at_weekends(np.random.default_rng(1)))) == []


def test_one_repeated_row_is_told_by_the_events_own_id(tmp_path):
    log = orders()
    warning = the_warning(saved(tmp_path, pd.concat([log, log[7:8]])))
    assert "1 row repeats an earlier one in every cell, 'order_id' included" in warning
    assert "log.csv, row 602, a copy of row 9" in warning


def test_copies_are_not_also_the_lines_of_a_basket():
    log = orders()
    assert the_warning(pd.concat([log, log[400:]])).startswith("200 rows repeat")


def test_an_overlap_is_told_without_an_id_and_despite_a_row_counter(tmp_path):
    log = pd.DataFrame({"customer": np.arange(600) % 40, "date": orders().date})
    twice = pd.concat([log, log[400:]]).sort_values("customer", ignore_index=True)
    warning = the_warning(saved(tmp_path, twice.to_csv()))
    assert warning.startswith("200 rows repeat an earlier one in every cell.")


def test_a_few_repeats_are_told_where_the_clock_is_fine():
    assert the_warning(pd.concat([LOG, LOG[:2]])).startswith("2 rows repeat")


@pytest.mark.parametrize("daily", [0.5, 2])
def test_rows_that_are_equal_by_chance_are_no_repeats(daily):
    counts = np.random.default_rng(0).poisson(daily, 1000)
    assert warnings_of(on_days(np.repeat(np.arange(1000), counts))[["date"]]) == []


def receipts():
    """300 baskets, of which every other has three lines."""
    log = orders(50).assign(customer=np.arange(300) % 40)
    lines = log.loc[log.index.repeat(np.tile([1, 3], 150))].reset_index(drop=True)
    return lines.assign(price=np.arange(len(lines)) / 7)


def test_lines_that_share_a_basket(tmp_path):
    warning = the_warning(saved(tmp_path, receipts()))
    assert warning.startswith("300 of 600 rows share their id, time and 'order_id'")
    assert "log.csv, row 4" in warning


def test_lines_are_told_without_a_basket_where_the_clock_is_fine():
    lines = receipts().drop(columns="order_id")
    timed = lines.assign(date=lines.date + pd.Timedelta("9h 13min"))
    assert the_warning(timed).startswith("300 of 600 rows share their id and time")
    assert warnings_of(lines) == []


def test_several_orders_on_one_day_are_no_basket():
    log = receipts().assign(order_id=np.arange(600), order_status="paid")
    assert warnings_of(log, type_column="none") == []


@pytest.mark.parametrize("rounded", ["7.10024E+14", "7,10024E+14"])
def test_ids_that_have_lost_digits(rounded):
    ids = USERS.astype("str").mask(USERS.index >= 50, rounded)
    warning = the_warning(LOG.assign(user=ids))
    assert f"row 51: ids such as '{rounded}' have lost digits" in warning
    assert "10 rows" in warning


def test_ids_that_have_lost_their_zeros():
    padded = USERS.astype("str").str.zfill(4)
    warning = the_warning(LOG.assign(user=padded.mask(USERS.index == 30, str(USERS[30]))))
    assert f"row 31: the id '{USERS[30]}' stands beside '000{USERS[30]}'" in warning
    assert warnings_of(LOG.assign(user=padded)) == []


def test_the_only_id_is_no_placeholder():
    assert warnings_of(LOG.assign(user=-1)) == []


def test_two_ids():
    log = LOG.assign(session_id=2 * USERS + USERS.index // 30)
    warning = the_warning(log)
    assert "'session_id' is taken, and gives 14 sequences, where 'user' would give 7" in warning
    assert "`id_column='user'`" in warning
    assert warnings_of(log, id_column="session_id") == []


@pytest.mark.parametrize(
    "other", [{"customer_id": USERS + 100}, {"case_id": USERS.index // 6}, {"item_id": USERS % 3}]
)
def test_a_second_name_a_case_and_a_thing_are_no_second_id(other):
    assert warnings_of(LOG.assign(**other)) == []


@pytest.mark.parametrize(
    ("role", "column", "cells"),
    [("time", "time", PRICES), ("time", "time", EPOCHS), ("type", "type", KINDS)],
)
def test_a_guess_on_values_alone_warns_until_it_is_confirmed(role, column, cells):
    log = LOG.drop(columns=column).assign(blip=cells)
    assert the_warning(log, end_time="log").startswith(
        f"'blip' is taken for the {role} by its values alone"
    )
    assert warnings_of(log, end_time="log", **{f"{role}_column": "blip"}) == []


def test_an_id_by_its_values_alone():
    log = LOG.rename(columns={"user": "blip"}).sort_values("blip")
    assert the_warning(log).startswith("'blip' is taken for the id by its values alone")


def test_the_only_dates_need_no_name():
    assert warnings_of(LOG.rename(columns={"time": "blip"})) == []


def test_what_is_fixed_for_each_sequence_is_not_offered_as_its_type():
    fixed = {name: np.where(USERS > 3, "x", "y") for name in ("sex", "arm", "site", "ward")}
    log = LOG.drop(columns="type").assign(**fixed)
    assert warnings_of(log) == []
    assert "any of ['step'] could tell it" in the_warning(log.assign(step=KINDS))


def test_a_measure_is_no_id():
    shares = 10 * (1 + USERS.index % 20)
    data = read(pd.DataFrame({"time": TIMES, "ticker": KINDS, "volume": shares}))
    assert data.columns == {"time": "time", "type": "ticker"}


@pytest.mark.parametrize("mark", ["|", ";"])
def test_a_mark_that_the_header_lacks_is_no_delimiter(mark, tmp_path):
    data = read(saved(tmp_path, LOG.assign(source=KINDS + mark + "web")))
    assert data.columns == {"id": "user", "time": "time", "type": "type"}


def test_a_title_does_not_make_commas_the_delimiter(tmp_path):
    rows = LOG.assign(price=PRICES).to_csv(index=False, sep=";", decimal=",")
    assert read(saved(tmp_path, "Sales, all shops\n" + rows)).sizes()["sequences"] == 7


@pytest.mark.parametrize("name", ["Datum", "Tag"])
def test_dotted_dates_with_short_years_beat_prices(name):
    data = read(pd.DataFrame({"user": USERS, name: TIMES.dt.strftime("%d.%m.%y"), "sum": PRICES}))
    assert data.span()[0] == str(TIMES[0].normalize())


def test_a_sqlite_file_is_refused_by_name(tmp_path):
    with closing(sqlite3.connect(tmp_path / "log.csv")) as database:
        LOG.to_sql("events", database)
    with pytest.raises(InputError, match=r"is a SQLite database. Save the table .* as CSV"):
        read(tmp_path / "log.csv")


_EVENTS = [{"time": 1, "type": "a"}, {"time": 2, "type": "b"}]
_TRACE = '<trace><event><date key="time:timestamp" value="2024-01-01"/></event></trace>'
LEFT_OUT = {
    "1 rows have no event in their list 'events', and are left out. The first is .*, row 2": (
        json.dumps([{"user": 1, "events": _EVENTS}, {"user": 2, "events": []}])
    ),
    "the list 'old' has the same keys": (
        json.dumps({"new": _EVENTS * 2, "old": _EVENTS, "users": [{"name": "x"}]})
    ),
    "the 2 sequences under 'holdout' are not read": (
        json.dumps({"train": [[1, 2, 3]] * 30, "holdout": [[1, 2]] * 2})
    ),
    "1 traces have no event, and are left out. The first ends at .*, row 3": (
        f"<log>\n{_TRACE}\n<trace/>\n{_TRACE}</log>"
    ),
    "above row 2 is left out as a title, but is as wide as the data": (
        "u1,soon,a\nu1,soon,a,b\n" + "u1,2024-01-01,a,\nu1,2024-01-02,b,\n" * 2
    ),
}


@pytest.mark.parametrize("message", LEFT_OUT)
def test_what_is_left_out_is_told(message, tmp_path):
    warnings = pd.Series(warnings_of(saved(tmp_path, LEFT_OUT[message])))
    assert warnings.str.contains(message).sum() == 1


def test_an_unread_file_beside_the_hubs_splits_is_told(tmp_path):
    for name in ("train", "test", "more"):
        saved(tmp_path, LOG, f"data/{name}.csv")
    assert "1 others are not read, such as 'more.csv'" in the_warning(tmp_path)


def test_skipped_rows_and_empty_amounts_are_warnings():
    log = LOG.assign(type=KINDS.mask(KINDS.index == 3), price=np.append(PRICES[:-1], np.nan))
    skipped, amounts = warnings_of(log, skip_blank=True, amount="price")
    assert skipped.endswith("The first is the DataFrame, row 4")
    assert "count as 0. The first is the DataFrame, row 60" in amounts


def test_a_code_for_missing_warns_until_it_is_confirmed():
    series = pd.DataFrame({"heat": np.append(PRICES, -9999)})
    [warning] = load_series(series, ReadOptions()).notes.warnings
    assert warning.endswith(
        "row 61, count as missing. If they are missing, pass `missing='-9999.0'`"
    )
    assert load_series(series, ReadOptions(missing=["-9999.0"])).notes.warnings == []


def test_a_warning_about_covariates_stays_one(tmp_path):
    weather = pd.DataFrame({"time": TIMES[:50], "heat": PRICES[:50]})
    options = ReadOptions(covariates=str(saved(tmp_path, weather)))
    [warning] = load_events(LOG, options).notes.warnings
    assert warning.startswith("covariates: 10 events lie outside")


def test_a_hole_in_the_log_names_observed():
    log = orders()
    warning = the_warning(log[~log["date"].between("2023-04-01", "2023-04-30")])
    assert warning.startswith("no event at all comes for 31 days after 2023-03-31")
    assert "`observed`" in warning


def test_a_code_for_missing_among_amounts_and_its_remedy():
    log = orders().assign(price=12.5)
    log.loc[7, "price"] = -9999
    assert "pass `missing='-9999.0'`" in the_warning(log, amount="price")
    amounts = read(log, amount="price", missing="-9999.0").sequences.amounts()
    assert amounts.sum() == 12.5 * (len(log) - 1)


def test_a_bare_list_of_dates_may_be_mostly_ties():
    assert warnings_of(orders(daily=30)[["date"]]) == []
