"""The small files of the shared folder, each of a kind that people have."""

import re

import pytest

import python_models as jobs

COUNTS = {
    "bar-in-values.csv": {"events": 30, "sequences": 6},
    "size-beside-symbol.csv": {"sequences": 1, "types": 3},
    "spikes.csv": {"events": 120, "types": 5},
    "nanoseconds.csv": {"ties": 0},
    "weekly-dates.csv": {"tick": 7 * 86400},
    "visitors.csv": {"events": 148, "sequences": 6, "types": 3},
    "prefixed-names.csv": {"events": 9, "types": 3},
    "space-separated.txt": {"events": 3, "mean_gap": 3600},
    "double-colon.dat": {"events": 100, "sequences": 4},
    "fdsn.txt": {"events": 30, "sequences": 1, "types": 2},
    "log.ods": {"events": 60, "sequences": 6, "types": 4},
    "log.feather": {"events": 60, "sequences": 6, "types": 4},
    "nested.jsonl": {"events": 6, "sequences": 2, "types": 2},
    "wrapped.json": {"events": 2, "types": 2},
    "cases.xes": {"events": 5, "sequences": 2, "types": 3},
    "line-per-sequence.txt": {"events": 7, "sequences": 2},
    "paired-lines": {"events": 38, "sequences": 8},
    "spark-folders": {"events": 1800, "sequences": 90, "types": 4},
}
FIRST_TIMES = {
    "short-years.csv": "2024-01-10",
    "packed-date-and-time.csv": "2024-03-13 23:50:00",
    "packed-time.csv": "2024-03-13 23:50:00",
    "parts-and-clock.csv": "2021-03-04 08:15:00",
    "min-sec.csv": "2009-03-31 01:12:57.35",
    "zmap.txt": "2009-03-31 01:12:57.35",
    "birth-date.csv": "2024-03-13 15:00:00",
    "date-beside-created-at.csv": "2024-03-13 09:15:00",
    "timestamp-beside-parts.csv": "2024-03-13 09:00:00",
    "duration-beside-time.csv": "2024-03-13 09:15:00",
    "colon-dot-time.csv": "2010-12-30 14:35",
    "dotted-time.csv": "2010-12-30 14:35",
    "month-name-zone.csv": "2010-12-30 14:35",
    "zone-name.csv": "2024-03-13 10:00:00-04:00",
}
REFUSALS = {
    "blank-clock-cell.csv": "row 4",
    "blank-clock-cell-late.csv": "row 57",
    "two-digit-year-first.csv": "`date_order`",
    "blank-id.csv": "row 7",
    "blank-type.csv": "row 4",
    "guest-rows.csv": "7 rows.*`skip_blank",
    "stray-quotes.csv": "row 3.*`quotes",
}
WARNINGS = {
    "session-and-customer.csv": "two ids.*`id_column='customer_id'`",
    "spreadsheet-ids.csv": "have lost digits",
    "lost-zeros.csv": "'8' stands beside '00008'",
    "late-typo.csv": "row 893.*by 54 days",
    "exported-twice.csv": "196 rows repeat.*'order_id' included",
    "incomplete-tail.csv": "from 2024-05-09.*`end_time='2024-05-08'`",
}
NEXT_ROWS = {"business-days.csv": "2024-07-15", "month-ends.csv": "2022-01-31", "years.csv": "2020"}


@pytest.fixture
def cases(shared):
    return shared / "cases"


@pytest.mark.parametrize("name", COUNTS)
def test_counts(name, cases):
    summary = jobs.inspect(cases / name)
    assert {key: summary[key] for key in COUNTS[name]} == COUNTS[name]


@pytest.mark.parametrize("name", FIRST_TIMES)
def test_first_times(name, cases):
    assert jobs.inspect(cases / name)["span"][0].startswith(FIRST_TIMES[name])


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals(name, cases):
    with pytest.raises(jobs.InputError, match=REFUSALS[name]):
        jobs.inspect(cases / name)


@pytest.mark.parametrize("name", NEXT_ROWS)
def test_series(name, cases):
    run = jobs.fit(cases / name, model="hawkes-series", lookback=8, horizon=3, epochs=1)
    assert run.forecast().iloc[:, 0].astype("str")[0] == NEXT_ROWS[name]


def test_flags_and_notes(cases):
    book = jobs.inspect(cases / "order-book.csv", time_column=1, type_column=2, time_unit="seconds")
    assert (book["events"], book["types"], round(book["mean_gap"], 5)) == (60, 4, 0.05377)
    shop = jobs.inspect(cases / "guest-rows.csv", skip_blank=True)
    assert (shop["events"], shop["sequences"]) == (124, 5)
    assert "row 2: 1970-01-01" in jobs.inspect(cases / "placeholder-date.csv")["warnings"][0]


@pytest.mark.parametrize("name", WARNINGS)
def test_warnings(name, cases):
    [warning] = jobs.inspect(cases / name)["warnings"]
    assert re.search(WARNINGS[name], warning)
