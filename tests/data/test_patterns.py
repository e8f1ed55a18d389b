"""`time_format` as a pattern of strftime."""

import datetime

import pandas as pd
import pytest

import python_models as jobs
from tests.data.files import LOG, TIMES, TRUTH, events, read, saved, with_one

ODD = "%Hh%M on %m.%d.%Y"  # which no guess reads, and whose month comes first in spite of the dots


def spelt(pattern):
    return LOG.assign(time=TIMES.dt.strftime(pattern))


@pytest.mark.parametrize("pattern", [ODD, "%d.%m.%Y %H:%M", "%Y-%d-%m %H:%M", "%y%j%H%M"])
def test_a_pattern_finds_its_column_and_reads_it(pattern, tmp_path):
    path = saved(tmp_path, spelt(pattern).rename(columns={"time": "wann"}))
    assert events(read(path, time_format=pattern)) == TRUTH


def test_a_pattern_covers_several_columns():
    log = spelt("%H:%M").assign(date=TIMES.dt.strftime("%m.%d.%Y"))
    assert events(read(log, time_format="%m.%d.%Y %H:%M")) == TRUTH
    with pytest.raises(jobs.InputError, match=r"makes '02.05.2024 \d\d:\d\d' with \['time'\]"):
        read(log, time_format="%m.%d.%Y", time_column="date,time")


def test_offsets_may_change_from_row_to_row():
    log = pd.DataFrame({"time": ["1h00 +0100 1/1/1970", "4h00 +0200 1/1/1970"]})
    assert read(log, time_format="%Hh%M %z %d/%m/%Y").sequences.times.tolist() == [0, 7200]


def test_a_date_that_went_through_a_number_gets_its_zero_back():
    log = pd.DataFrame({"time": [1_11_1970.0, 11_01_1970.0]})
    assert read(log, time_format="%d%m%Y", time_unit="days").sequences.times.tolist() == [10, 304]


def test_a_column_of_real_dates_needs_no_pattern():
    assert events(read(LOG, time_format=ODD)) == TRUTH


@pytest.mark.parametrize("cell", ["09h15 on 02.30.2024", "2024-02-05 09:15", "now"])
def test_a_cell_that_does_not_fit_is_named(cell, tmp_path):
    path = saved(tmp_path, LOG.assign(time=with_one(spelt(ODD)["time"], cell)))
    message = f"log.csv, row 9, column 'time': '{cell}' does not fit `time_format='{ODD}'`"
    with pytest.raises(jobs.InputError, match=message):
        read(path, time_format=ODD)


@pytest.mark.parametrize("time_format", ["dd.mm.yyyy", "%Q", "%d.%d", "%", "%d/%M/%Y"])
def test_a_bad_pattern_is_named(time_format):
    with pytest.raises(jobs.InputError, match=f"`time_format='{time_format}'`"):
        jobs.inspect(spelt(ODD), time_format=time_format)


@pytest.mark.parametrize(
    ("pattern", "end_time"),
    [
        (ODD, "00h00 on 04.05.2024"),
        (ODD, "04.05.2024"),
        (ODD, "2024-04-05"),
        ("%Y-%d-%m %H:%M:%S", datetime.datetime(2024, 4, 5, 9, 30)),
        ("%d%m%Y", "04042024"),  # with dates only, to that day's end
    ],
)
def test_a_flag_is_spelt_by_the_pattern_or_as_usual(pattern, end_time):
    summary = jobs.inspect(spelt(pattern), time_format=pattern, end_time=end_time)
    assert summary["observed_until"].startswith("2024-04-05")


def test_a_run_keeps_its_pattern_for_new_data_and_for_questions(tmp_path):
    options = {"model": "hawkes", "epochs": 1}
    folder = jobs.fit(spelt(ODD), tmp_path, time_format=ODD, **options).path
    found = jobs.expect(folder, spelt(ODD), now="08h30 on 04.02.2024", until="09h00 on 04.05.2024")
    in_iso = jobs.fit(spelt("%Y-%m-%d %H:%M"), **options)
    expected = in_iso.expect(now="2024-04-02 08:30", until="2024-04-05 09:00")
    pd.testing.assert_frame_equal(found, expected)


def test_a_pattern_without_a_year_is_a_warning():
    log = pd.DataFrame({"time": ["Mar 01 10:00", "Mar 02 11:00", "Mar 04 09:00"]})
    [warning] = jobs.inspect(log, time_format="%b %d %H:%M")["warnings"]
    assert "has no year" in warning
