"""Ids and types are guessed only where one column clearly wins, and what was read is shown."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models import InputError
from python_models.jobs.reader import RunReader
from tests.data.files import (
    COUNT,
    DAYS,
    KINDS,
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

FIXTURES = Path(__file__).parents[1] / "fixtures"
ITEMS = 1000 + np.arange(COUNT) % 11
OTHER_KINDS = KINDS[::-1].to_numpy()
WIDE = {"a": PRICES, "b": PRICES, "c": PRICES, "d": PRICES}


def table(folder, **columns):
    return saved(folder, pd.DataFrame({"time": TIMES, **columns}))


@pytest.mark.parametrize(
    "columns",
    [
        {"itemid": ITEMS, "visitorid": USERS, "event": KINDS},
        {"product_id": ITEMS, "clientId": USERS, "eventname": KINDS},
        {"account": USERS, "ocel:activity": KINDS, **WIDE},
        {"order_id": ITEMS, "CustomerNo": USERS, "action_name": KINDS},
        {"member_id": USERS, "visitor_id": USERS + 100, "type": KINDS},
        {"user": USERS, "device_type": OTHER_KINDS, "interaction_type": KINDS},
        {"user": USERS, "customer_type": USERS % 2, "page": KINDS},
        {"id": range(COUNT), "id_patient": USERS, "kind": KINDS},
        {"wer": USERS, "was": KINDS},
    ],
    ids=lambda columns: "-".join(columns),
)
def test_names_and_values_tell_the_roles(columns, tmp_path):
    assert events(read(table(tmp_path, **columns))) == TRUTH


@pytest.mark.parametrize(
    "columns",
    [
        {"event_id": [0, *range(COUNT - 1)]},
        {"paid": ITEMS % 2, "type": KINDS},
        {"device": OTHER_KINDS, "type": KINDS},
        {"latitude": 1, "longitude": 2, "depth": 3, "mag": 4, "Author": KINDS, "AgencyID": USERS},
    ],
)
def test_one_sequence_stays_one(columns, tmp_path):
    assert len(read(table(tmp_path, **columns)).ids) == 1


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"from_id": USERS, "to_id": ITEMS}, r"\['from_id', 'to_id'\].*`id_column`"),
        ({"pay_type": KINDS, "card_type": OTHER_KINDS}, "'card_type'.*`type_column`"),
        ({"a": KINDS, "b": OTHER_KINDS}, r"\['a', 'b'\].*`id_column`"),
        ({"lane": with_one(USERS.sort_values(ignore_index=True), "")}, "row 9, column 'lane'"),
        ({"user": USERS, "page": with_one(KINDS, "")}, "row 9, column 'page'.*`skip_blank"),
        ({"visitorid": USERS.where(USERS > 2)}, "column 'visitorid': '' is empty, as in"),
    ],
)
def test_refusals(columns, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(table(tmp_path, **columns))


def test_blank_rows_are_skipped_on_request(cli, tmp_path):
    guests = LOG.head(3).assign(user=[None, None, 1], time=[TIMES[0], TIMES[1], None])
    path = saved(tmp_path, pd.concat([guests, LOG]))
    data = read(path, skip_blank=True)
    assert events(data) == TRUTH
    assert "skipped: 3 of 63 rows" in str(data.notes.texts)
    assert cli("inspect", path, "--skip-blank", "--json")["events"] == COUNT
    unknown = pd.concat([LOG, LOG.head(2).assign(user="NULL")])
    assert events(read(unknown, skip_blank=True, missing="NULL")) == TRUTH


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"tracker": "T" + USERS.astype("str"), "type": KINDS, **WIDE}, "'tracker' looks like ids"),
        ({"user": USERS, "page": KINDS, "browser": OTHER_KINDS}, "'page', 'browser'"),
        ({"user": USERS, "time": TIMES.groupby(USERS).transform("min")}, "100% of the gaps"),
        ({"case": range(COUNT)}, "every sequence has one event"),
        ({"time": with_one(TIMES, "1900-01-01 00:00:00")}, "row 9: 1900-01-01"),
        ({"time": with_one(TIMES, "2204-02-05 10:00:00")}, "row 9: 2204-02-05"),
        ({"time": DAYS.where(USERS > 3, "1970-01-01")}, "1970-01-01 00:00:00 lies far"),
        ({"time": TIMES.dt.strftime("Mar %d %H:%M:%S")}, "no year"),
        ({"user": with_one(USERS, "#N/A")}, "'#N/A' may mean 'unknown'"),
        ({"time": DAYS, "local_time": PRICES}, "`time_column='time,local_time'`"),
    ],
)
def test_what_looks_wrong_gets_a_warning(columns, warning, tmp_path):
    summary = jobs.inspect(table(tmp_path, **columns))
    assert warning in str(summary["warnings"]).replace("\\'", "'")
    assert set(summary["warnings"]) <= set(summary["guesses"])


def test_what_was_understood_is_shown(cli, tmp_path, capsys):
    path = saved(tmp_path, LOG[::-1].assign(**{"price\x1b[2J": PRICES}))
    summary = jobs.inspect(path)
    last = LOG.iloc[-1].astype("str")
    assert summary["first_rows"][0] == {"row": 2, "id": last.user, **last[["time", "type"]]}
    assert summary["span"] == [str(TIMES.iloc[0]), last.time]
    assert summary["warnings"] == []
    jobs.fit(path, epochs=1, progress=True)
    shown = capsys.readouterr().err
    assert f"2    {last.user}   {last.time}  {last.type}" in shown
    assert "unused columns: price\\x1b[2J" in shown


@pytest.mark.parametrize("name", ["spreadsheet", "parts", "years"])
def test_a_format_1_run_reads_its_data_as_it_did(name):
    folder = FIXTURES / "guesses-of-format-1"
    run = jobs.load_run(folder / name)
    data = RunReader.of(run).read(folder / f"{name}.csv")
    assert data.hash() == run.manifest.data.hash
