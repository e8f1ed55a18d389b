"""The time is found in any spelling and any mix of columns, or the file is refused."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models import InputError
from tests.data.files import (
    CLOCKS,
    DAYS,
    EPOCHS,
    LATER,
    LOG,
    PRICES,
    TIMES,
    TRUTH,
    USERS,
    events,
    read,
    saved,
    with_one,
)

PARTS = {"year": TIMES.dt.year, "month": TIMES.dt.month, "day": TIMES.dt.day}
OF_DAY = {"hour": TIMES.dt.hour, "minute": TIMES.dt.minute}
OF_USER = pd.Timestamp("1980-01-01") + pd.to_timedelta(97 * USERS, "D")
SPELLINGS = [
    "%m/%d/%Y %I:%M:%S %p",
    "%-m/%-d/%y, %-I:%M%p",
    "%d.%m.%Y %H.%M",
    "%d-%m-%Y:%H.%M.%S",
    "%d.%m.%Y %H:%M Uhr",
    "%d-%b-%y %I.%M.%S.%f %p",
    "%d%b%Y:%H:%M:%S",
    "[%d/%b/%Y:%H:%M:%S +0000]",
    "%a %b %d %H:%M:%S UTC %Y",
    "%A, %B %d, %Y at %I:%M %p",
    "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
    "%H:%M %d/%m/%Y",
    "%I:%M %p on %B %d, %Y",
    "%d/%m/%Y %Hh%Mm",
    "%Y%m%d_%H%M%S",
    "%Y%m%d%H%M",
    "%Y-%m-%d-%H.%M.%S.%f",
    "%Y年%m月%d日 %H:%M",
]
COLUMNS = {
    "packed date": {"date": TIMES.dt.strftime("%Y%m%d"), "time": CLOCKS},
    "packed clock": {"date": DAYS, "time": TIMES.dt.strftime("%H%M%S").astype(int)},
    "short clock": {**PARTS, "dep_time": 100 * TIMES.dt.hour + TIMES.dt.minute},
    "dotted clock": {"Datum": DAYS, "Uhrzeit": TIMES.dt.strftime("%H.%M")},
    "half apart": {"time": TIMES.dt.strftime("%I:%M"), "ampm": TIMES.dt.strftime("%p"), "on": DAYS},
    "day and hour": {"dteday": DAYS, "hr": TIMES.dt.hour, "min": TIMES.dt.minute},
    "month names": {**PARTS, "month": TIMES.dt.strftime("%b"), "clock": CLOCKS},
    "prefixed parts": {f"order_{name}": cells for name, cells in (PARTS | OF_DAY).items()},
    "two mm": dict(zip(["YY", "MM", "DD", "hh", "mm"], (PARTS | OF_DAY).values(), strict=True)),
    "day of year": {"year": 2024, "doy": TIMES.dt.day_of_year, **OF_DAY},
    "spreadsheet": {"date": EPOCHS // 86400 + 25569, "time": EPOCHS % 86400 / 86400},
    "database": {"date": DAYS + " 00:00:00", "time": "1899-12-30 " + CLOCKS},
    "birth": {"dob": OF_USER, "seen_on": DAYS, "time": CLOCKS},
    "constant": {"enrolled": OF_USER, "visit": TIMES},
    "updated": {"updated_at": LATER, "created_at": TIMES},
    "finer": {"date": DAYS, "unix_time": EPOCHS},
    "finer than parts": {**PARTS, "logged": TIMES},
    "duration": {"date": DAYS, "duration": "00:05:30", "time": CLOCKS},
    "end first": {"date": DAYS, "end_time": LATER.dt.time, "start_time": CLOCKS},
    "pairs": {"end_date": LATER.dt.date, "start_date": DAYS, "end_time": LATER.dt.time}
    | {"start_time": CLOCKS},
    "two zones": {"time_utc": TIMES, "time_local": TIMES + pd.Timedelta(hours=5.5)},
    "clock of a stamp": {"time": CLOCKS, "created_at": TIMES},
    "response time": {"response_time": PRICES, "requested": TIMES},
    "prefix": {"ocel:timestamp": TIMES, "ocel:due": LATER},
}


def with_time(folder, columns):
    return saved(folder, LOG.drop(columns="time").assign(**columns))


@pytest.mark.parametrize("pattern", SPELLINGS)
def test_spellings(pattern, tmp_path):
    assert events(read(with_time(tmp_path, {"time": TIMES.dt.strftime(pattern)}))) == TRUTH


@pytest.mark.parametrize("name", COLUMNS)
def test_the_events_own_finest_time_is_found(name, tmp_path):
    assert events(read(with_time(tmp_path, COLUMNS[name]))) == TRUTH


@pytest.mark.parametrize(
    ("zone", "pattern", "options"),
    [
        ("America/New_York", "%F %T %Z", {}),
        ("America/Chicago", "%F %I:%M %p %Z", {}),
        ("America/New_York", "%F %T America/New_York", {}),
        ("America/Los_Angeles", "%b %d, %Y %T PT", {}),
        ("Asia/Shanghai", "%F %T %Z", {"timezone": "Asia/Shanghai"}),
        ("Asia/Kolkata", "%F %T %Z", {"timezone": "Asia/Kolkata"}),
    ],
)
def test_zone_names(zone, pattern, options, tmp_path):
    local = TIMES.dt.tz_localize("UTC").dt.tz_convert(zone)
    data = read(with_time(tmp_path, {"time": local.dt.strftime(pattern)}), **options)
    assert events(data) == TRUTH
    assert data.span()[1] == str(local.iloc[-1])


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"a": DAYS, "b": CLOCKS}, "b,a"),
        ({"a": DAYS, "seconds": EPOCHS % 86400}, ["a", "seconds"]),
        (dict(zip("abcde", (PARTS | OF_DAY).values(), strict=True)), "a,b,c,d,e"),
        ({"a": TIMES + pd.Timedelta(hours=9), "tz": "Asia/Tokyo"}, "a,tz"),
    ],
)
def test_several_columns_can_be_named(columns, named, tmp_path):
    assert events(read(with_time(tmp_path, columns), time_column=named)) == TRUTH


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"ordered": TIMES, "shipped": LATER}, "'ordered', 'shipped'. Pass `time_column`"),
        ({"date": DAYS, "time": PRICES}, "'time', 'date'. Pass `time_column`"),
        ({"birth_date": OF_USER, "price": PRICES}, "cannot tell the time"),
        ({"month": TIMES.dt.month, "day": TIMES.dt.day, "time": CLOCKS}, "no year"),
        ({"date": DAYS, "at": with_one(CLOCKS, "", 58)}, "row 60, column 'at'.*`skip_blank"),
        ({"date": DAYS, "at": with_one(CLOCKS, "noon")}, "row 9, column 'at': 'noon'"),
        ({"date": DAYS, "at": with_one(CLOCKS, "25:61:00")}, "row 9, column 'at'"),
        ({"date": DAYS, "created": with_one(TIMES, "soon")}, "row 9, column 'created': 'soon'"),
        ({**PARTS, "day": with_one(PARTS["day"], "30")}, "row 9, column 'day'"),
        ({"time": with_one(EPOCHS, "0")}, "row 9, column 'time': '0' is no date"),
        ({"time": with_one(EPOCHS, "1707091200000")}, "row 9, column 'time'.*`time_format"),
        ({"date": with_one(TIMES.dt.strftime("%Y%m%d"), "20240231")}, "row 9, column 'date'"),
        ({"time": TIMES.dt.strftime("%y/%m/%d %H:%M")}, "`date_order`"),
        ({"time": TIMES.dt.strftime("%y.%m.%d")}, "`date_order`"),
        ({"time": TIMES.dt.strftime("%F %T IST")}, "several zones use. Pass `timezone`"),
        ({"time": TIMES.dt.strftime("%F %T XYZ")}, "'XYZ' is a zone"),
    ],
)
def test_refusals(columns, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(with_time(tmp_path, columns))


def test_numbers_that_rise_with_the_dates_are_a_time_of_their_own(tmp_path):
    since = EPOCHS - EPOCHS.groupby(USERS).transform("min")
    data = read(with_time(tmp_path, {"date": DAYS, "time": since}))
    assert sorted(data.sequences.times) == sorted(since)


def test_twelve_hour_noon_and_midnight(tmp_path):
    path = saved(tmp_path, "time\n1/1/1970 12:05 AM\n1/1/1970 12:05 PM\n1/1/1970 1:00:00.25 pm\n")
    assert read(path, date_order="mdy").sequences.times.tolist() == [300, 43500, 46800.25]


def test_a_unit_names_plain_numbers_and_makes_no_spreadsheet_dates(tmp_path):
    hours = 34200 + np.arange(len(LOG)) / 2
    path = with_time(tmp_path, {"timestamp": hours})
    assert read(path).time_style.format == "excel"
    run = jobs.fit(path, time_unit="hours", epochs=1)
    assert jobs.inspect(path, time_unit="hours")["span"] == ["34200", "34229.5"]
    assert run.expect(window="1d", samples=4).equals(run.expect(window=24, samples=4))
    with pytest.raises(InputError, match="the run's were in plain numbers of hours"):
        run.expect(LOG, window=24, time_column="time")
    in_days = read(with_time(tmp_path, {"time": EPOCHS}), time_unit="days")
    assert in_days.sequences.times.min() == EPOCHS[0] / 86400


@pytest.mark.parametrize(
    ("dates", "pattern"),
    [
        *((pd.date_range("2001-01-01", periods=64, freq=x), "%F") for x in ("B", "W-FRI")),
        *((pd.date_range("1951-01-01", periods=64, freq=x), "%F") for x in ("ME", "BME", "BMS")),
        *((pd.date_range("1951-01-01", periods=64, freq=x), "%F") for x in ("QE", "QS", "YE")),
        *(
            (pd.date_range("2001-01-01", periods=64, freq="MS"), x)
            for x in ("%Y-%m", "%b %Y", "%Y%m")
        ),
        (pd.date_range("2001-01-01", periods=64, freq="MS") + pd.Timedelta(days=14), "%d/%m/%Y"),
        (pd.date_range("2020-09-07", periods=64, freq="W-MON"), "%G-W%V"),
        (pd.date_range("2024-01-29", periods=64, tz="Europe/Berlin"), "%F %T Europe/Berlin"),
        (pd.bdate_range("2024-01-01", periods=65).delete(40), "%F"),
        (pd.date_range("2024-01-01 09:00", periods=162, freq="bh"), "%F %T"),
    ],
)
def test_a_series_is_forecast_on_its_own_dates(dates, pattern, tmp_path):
    table = pd.DataFrame({"date": dates[:-4].strftime(pattern), "y": np.sin(range(len(dates) - 4))})
    assert forecast(saved(tmp_path, table))["date"].tolist() == dates[-4:].tolist()


def forecast(path):
    options = {"lookback": 4, "horizon": 4, "split": [0.6, 0.2, 0.2]}
    return jobs.fit(path, model="hawkes-series", epochs=1, **options).forecast()


def test_years_and_quarters(tmp_path):
    y = np.sin(range(60))
    years = forecast(saved(tmp_path, pd.DataFrame({"Year": range(1950, 2010), "y": y})))
    assert years.to_csv(index=False).startswith("Year,y\n2010,")
    quarters = pd.period_range("2000Q2", periods=60, freq="Q")
    in_one = pd.DataFrame({"quarter": quarters, "y": y})
    in_two = pd.DataFrame({"year": quarters.year, "quarter": quarters.quarter, "y": y})
    for table in (in_one, in_two):
        ahead = forecast(saved(tmp_path, table)).iloc[:2, 0]
        assert ahead.astype("str").tolist() == ["2015-04-01", "2015-07-01"]


def test_a_daily_series_keeps_its_dates_beside_a_time_of_day():
    days = pd.date_range("2024-01-01", periods=40)
    table = pd.DataFrame(
        {
            "date": days,
            "sunrise": "07:10",
            "peak_at": days + LATER.dt.hour[:40].to_numpy() * pd.Timedelta(hours=1),
            "y": 1.5,
        }
    )
    assert jobs.inspect(table, lookback=4)["mean_gap"] == 86400
