"""One log, written in random mixes of names, spellings and layouts, is read right or refused."""

import gzip
import re
import tempfile
from pathlib import Path

import pandas as pd
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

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


@st.composite
def tables(draw):
    pattern = draw(st.sampled_from(SPELLINGS + AMBIGUOUS))
    in_one = {draw(st.sampled_from(TIME_NAMES)): TIMES.dt.strftime(pattern)}
    times = draw(st.sampled_from([in_one] * len(COLUMNS) + list(COLUMNS.values())))
    labels = {draw(st.sampled_from(ID_NAMES)): USERS, draw(st.sampled_from(TYPE_NAMES)): KINDS}
    extras = {name: EXTRAS[name] for name in draw(st.sets(st.sampled_from(list(EXTRAS))))}
    groups = draw(st.permutations([times, labels, dict(sorted(extras.items()))]))
    table = pd.DataFrame(groups[0] | groups[1] | groups[2])
    return table.sample(frac=1, random_state=draw(st.integers(0, 9)))


@settings(max_examples=150, phases=[Phase.generate])
@given(tables(), st.sampled_from(WRITERS), st.integers(1, 3))
def test_a_log_is_read_right_or_not_in_silence(table, write, files):
    with tempfile.TemporaryDirectory() as name:
        for part in range(files):
            saved(Path(name), write(table.iloc[part::files]), f"part-{part}.dat")
        try:
            data = read(name)
        except InputError as error:
            assert re.search(r"Pass `(\w+_column|date_order|timezone)`", str(error))
            return
    if events(data) == TRUTH:
        return
    # Under names that tell nothing, in a wide table, a column stays unused and is pointed at.
    unused = {"who", "what"} & set(data.reading.unused_columns)
    assert sorted(data.sequences.times.round(3)) == sorted(time for _, time, _ in TRUTH)
    assert unused and all(repr(column) in str(data.reading.warnings) for column in unused)
