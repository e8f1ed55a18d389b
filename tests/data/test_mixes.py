"""One log, written in random mixes of names, spellings and layouts, is read right or refused."""

import gzip
import random
import re

import pandas as pd
import pytest

from python_models import InputError
from tests.data.files import KINDS, PRICES, TIMES, TRUTH, USERS, events, read, saved
from tests.data.test_times import COLUMNS, OF_USER, SPELLINGS

ID_NAMES = ["user", "visitorid", "Case ID", "account", "customerNo", "user.id", "who"]
TYPE_NAMES = ["type", "ocel:activity", "EventName", "action_type", "what"]
TIME_NAMES = ["time", "Timestamp", "ocel:timestamp", "createdAt", "wann"]
EXTRAS = {"price": PRICES, "birth_date": OF_USER, "duration": "00:01:10", "itemid": range(60)}
AMBIGUOUS = ["%y/%m/%d %H:%M", "%d-%m-%y %H:%M", "%F %T IST"]


def delimited(separator, encoding="utf-8", above=""):
    return lambda table: (above + table.to_csv(index=False, sep=separator)).encode(encoding)


WRITERS = [
    *map(delimited, ",;\t| "),
    delimited(";", "utf-16"),
    delimited(",", "utf-8-sig", "Export of all events\n\n"),
    lambda table: table.to_csv(index=False, sep="\t").replace("\t", "::"),
    lambda table: gzip.compress(table.to_csv().encode()),
    lambda table: table.astype("str").to_json(orient="records", lines=True),
    lambda table: '{"data": ' + table.astype("str").to_json(orient="records") + "}",
    lambda table: table.to_parquet(),
]


TIME_FORMS = [*SPELLINGS, *AMBIGUOUS, *COLUMNS]


def mixed_table(number):
    """Each form of the time has one. The names take turns, and all else is drawn."""
    rng = random.Random(number)
    form = TIME_FORMS[number]
    times = COLUMNS.get(form) or {in_turn(TIME_NAMES, number): TIMES.dt.strftime(form)}
    labels = {in_turn(ID_NAMES, number): USERS, rng.choice(TYPE_NAMES): KINDS}
    extras = {name: cells for name, cells in EXTRAS.items() if rng.random() < 0.5}
    groups = rng.sample([times, labels, extras], 3)
    table = pd.DataFrame(groups[0] | groups[1] | groups[2])
    return table.sample(frac=1, random_state=number)


def in_turn(choices, number):
    return choices[number % len(choices)]


@pytest.mark.parametrize("number", range(len(TIME_FORMS)))
def test_a_log_is_read_right_or_not_in_silence(number, tmp_path):
    """Each writer has its turn with one file, with two and with three."""
    table, write = mixed_table(number), in_turn(WRITERS, number)
    files = in_turn([1, 2, 3], number // len(WRITERS))
    for part in range(files):
        saved(tmp_path, write(table.iloc[part::files]), f"part-{part}.dat")
    try:
        data = read(tmp_path)
    except InputError as error:
        assert re.search(r"Pass `(\w+_column|date_order|timezone)`", str(error))
        return
    if events(data) == TRUTH:
        return
    # Under names that tell nothing, in a wide table, a column stays unused and is pointed at.
    unused = {"who", "what"} & set(data.reading.unused_columns)
    assert sorted(data.sequences.times.round(3)) == sorted(time for _, time, _ in TRUTH)
    assert unused and all(repr(column) in str(data.notes.warnings) for column in unused)
