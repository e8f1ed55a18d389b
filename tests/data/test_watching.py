"""Every way of saying when sequences were watched is read into the same intervals."""

import numpy as np
import pandas as pd
import pytest

from python_models.data.events.load import load_events
from python_models.errors import InputError
from python_models.jobs.keywords import read_options
from tests.models import studies

# a is watched in (0, 10] and (20, 30], b in (0, 8] without an event, and c in (5, 25].
WATCHED = {"a": [(0, 10), (20, 30)], "b": [(0, 8)], "c": [(5, 25)]}
EVENTS = {"a": [4.5, 22.5], "b": [], "c": [7.5, 25]}
LOG = pd.DataFrame({"id": ["a", "a", "c", "c"], "time": [4.5, 22.5, 7.5, 25]})
OBSERVED = pd.DataFrame({"id": list("aabc"), "start": [0, 20, 0, 5], "end": [10, 30, 8, 25]})
START_STOP = pd.DataFrame(
    [
        ("a", 0, 4.5, 1),
        ("a", 4.5, 10, 0),
        ("a", 20, 22.5, 1),
        ("a", 22.5, 30, 0),
        ("b", 0, 8, 0),
        ("c", 5, 7.5, 1),
        ("c", 7.5, 25, 1),
    ],
    columns=["id", "start", "stop", "status"],
)
STAYS = pd.DataFrame(
    [
        ("a", 4.5, 0, 10),
        ("a", 22.5, 20, 30),
        ("b", None, 0, 8),
        ("c", 7.5, 5, 25),
        ("c", 25, 5, 25),
    ],
    columns=["id", "time", "admitted", "discharged"],
)


def read(source, **options):
    return load_events(source, read_options(options))


def intervals(data):
    found = {name: [] for name in data.ids}
    for row, start, end in zip(*data.sequences.intervals(), strict=True):
        found[data.ids[row]].append((start, end))
    return found


def events(data):
    whole = data.sequences
    return {
        name: whole.times[whole[n : n + 1].events()].tolist() for n, name in enumerate(data.ids)
    }


SHAPES = {
    "observed": (LOG, {"observed": OBSERVED}),
    "observed, shuffled": (LOG[::-1], {"observed": OBSERVED[::-1]}),
    "start-stop, guessed": (START_STOP, {}),
    "start-stop, shuffled": (START_STOP.sample(frac=1, random_state=0), {}),
    "start-stop, true and false": (START_STOP.astype({"status": bool}), {}),
    "start-stop, beside the gap": (START_STOP.assign(time=lambda x: x.stop - x.start), {}),
    "start-stop, with the end as the time": (
        START_STOP.set_axis(["id", "since", "till", "flare"], axis=1),
        {"start_time": "since", "end_time": "till", "event_column": "flare"},
    ),
    "stays": (STAYS, {"start_time": "admitted", "end_time": "discharged"}),
}


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_same_intervals(shape, saved, tmp_path):
    source, options = SHAPES[shape]
    if saved:
        source.to_csv(tmp_path / "log.csv", index=False)
        source = tmp_path / "log.csv"
        if "observed" in options:
            options["observed"].to_csv(tmp_path / "observed.csv", index=False)
            options = {"observed": tmp_path / "observed.csv"}
    data = read(source, **options)
    assert intervals(data) == WATCHED
    assert events(data) == EVENTS
    assert data.sequences.count == 4  # first events are scored too
    summary = data.summary()
    assert (summary["events"], summary["empty_sequences"], summary["time_watched"]) == (4, 1, 48)
    assert summary["warnings"] == []


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"start_time": 2}, {"a": [(2, 25)], "c": [(2, 25)]}),
        ({"start_time": 2, "end_time": 40}, {"a": [(2, 40)], "c": [(2, 40)]}),
        ({"start_time": 2, "end_time": "own"}, {"a": [(2, 22.5)], "c": [(2, 25)]}),
        ({"end_time": "left"}, {"a": [(4.5, 30)], "c": [(7.5, 25)]}),  # an empty end is the log's
        ({"observed": OBSERVED, "end_time": 26}, WATCHED | {"a": [(0, 10), (20, 26)]}),
        ({"observed": OBSERVED[:2].drop(columns="id")}, dict.fromkeys("ac", WATCHED["a"])),
        (
            {"observed": OBSERVED[1:][["id"]], "start_time": 0, "end_time": 50},
            {name: [(0, 50)] for name in "abc"},
        ),
    ],
)
def test_what_is_not_stated_follows_a_rule(options, expected):
    assert intervals(read(LOG.assign(left=[30, 30, None, None]), **options)) == expected


def test_rows_that_are_no_events_need_no_type_and_count_from_zero():
    rows = pd.DataFrame(
        {
            "id": list("aab"),
            "time": [3, 9, 6],
            "type": ["flu", None, None],
            "ill": ["yes", "no", "no"],
        }
    )
    data = read(rows, event_column="ill")
    assert intervals(data) == {"a": [(0, 9)], "b": [(0, 6)]}
    assert data.type_names == ["flu"]


def test_a_row_for_each_subject():
    rows = pd.DataFrame({"id": [1, 2, 3], "time": [3, 9, 6], "status": [1, 0, 1]})
    assert intervals(read(rows, event_column="status")) == {
        "1": [(0, 3)],
        "2": [(0, 9)],
        "3": [(0, 6)],
    }


def test_subjects_with_entry_and_exit_are_refused_with_the_keyword_that_reads_them():
    rows = pd.DataFrame({"patient": [1, 2], "start": [1, 2], "stop": [5, 9], "status": [1, 0]})
    with pytest.raises(InputError, match="pass `event_column='status'`"):
        read(rows)
    assert intervals(read(rows, event_column="status")) == {"1": [(1, 5)], "2": [(2, 9)]}


def test_sequences_that_no_split_has_are_dealt_out(tmp_path):
    for split, ids in {"train": range(30), "valid": range(30, 40), "test": range(40, 50)}.items():
        pd.DataFrame({"user": ids, "time": 1.5}).to_csv(tmp_path / f"{split}.csv", index=False)
    users = pd.DataFrame({"user": range(550), "start": 0, "end": 2})
    with pytest.raises(InputError, match="pass `id_column='user'`"):  # as none of them repeats
        read(tmp_path, observed=users)
    data = read(tmp_path, observed=users, id_column="user")
    assert [len(part) for part in data.splits.values()] == pytest.approx([330, 110, 110], rel=0.2)
    assert data.source_dtypes.ids.tolist() == list(map(int, data.ids))


def test_the_guess_of_start_stop_rows_can_be_refused():
    data = read(START_STOP, event_column="none", time_column="stop")
    assert data.sizes()["events"] == len(START_STOP)


def test_the_log_rule_does_not_override_a_trials_ends():
    data = read(START_STOP, end_time="log")
    assert intervals(data) == WATCHED
    assert data.notes.warnings == [
        "`end_time='log'` has no effect, as the data states each sequence's end"
    ]


@pytest.mark.parametrize(("event", "days"), [("2024-01-05", 10), ("2024-01-10 14:00", 10)])
def test_an_end_that_is_a_date_includes_its_day(event, days):
    log = pd.DataFrame({"id": [1], "date": [event], "joined": "2024-01-01", "left": "2024-01-10"})
    data = read(log, id_column="id", start_time="joined", end_time="left", time_unit="days")
    assert data.time_watched() == days


def test_an_event_on_the_day_after_a_dated_end_is_outside():
    log = pd.DataFrame({"id": [1], "date": ["2024-01-11"], "left": ["2024-01-10"]})
    with pytest.raises(InputError, match="after its sequence's end, 2024-01-10"):
        read(log, id_column="id", end_time="left")


def test_sessions_may_reach_into_the_future():
    log, sessions = studies.market(days=5, days_ahead=5)
    data = read(log, observed=sessions)
    assert data.latest_end == data.sequences.times.max()
    assert data.time_watched() == pytest.approx(5 * 23_400, rel=0.01)
    past_only = read(log, observed=sessions[:5])
    assert past_only.observed_until() == "2024-01-05 16:00:00"


def test_ends_long_after_the_export_get_a_warning():
    log, machines = studies.failures(lambda age: age / 10, machines=5, watched=100)
    [warning] = read(log, observed=machines.assign(end=9999)).notes.warnings
    assert "count as watched until as late as 9999" in warning


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [([1, 2, 3, 7, 9], [(1, 4), (7, 10)]), ([0, 1, 2, 6, 8], [(0, 3), (6, 9)])],
    ids=["rounded up", "rounded down"],
)
def test_intervals_hold_the_ticks_of_their_events(stamps, expected):
    log = pd.DataFrame({"id": "a", "time": np.repeat(stamps, 3)})
    observed = pd.DataFrame({"id": list("aabb"), "start": [0, 6] * 2, "end": [3, 9] * 2})
    data = read(log, id_column="id", observed=observed)
    assert intervals(data) == {"a": expected, "b": expected}


def test_a_status_with_another_role_is_no_event_column():
    data = read(START_STOP, time_column="stop", type_column="status")
    assert (data.sizes()["events"], data.type_names) == (7, ["0", "1"])


def test_other_codings_of_the_status_are_not_read_in_silence():
    with pytest.raises(InputError, match="If 1 is censored, subtract 1"):
        read(START_STOP.assign(status=START_STOP["status"] + 1), event_column="status")
    [warning] = read(
        START_STOP.rename(columns={"status": "censored"}), event_column="censored"
    ).notes.warnings
    assert "If that means censored" in warning
    causes = START_STOP.assign(status=[1, 0, 2, 0, 0, 1, 2])
    [warning] = read(causes, event_column="status").notes.warnings
    assert "pass `type_column='status'`" in warning
    assert read(causes, event_column="status", type_column="status").type_names == ["1", "2"]


def test_observed_may_have_its_own_names():
    listed = OBSERVED.set_axis(["id", "enrolled", "last_contact"], axis=1)
    data = read(LOG, observed=listed, start_time="enrolled", end_time="last_contact")
    assert intervals(data) == WATCHED
    [warning] = read(LOG, observed=listed.drop(index=1), start_time="enrolled").notes.warnings
    assert "no column named end. If one of ['last_contact']" in warning


def test_sessions_with_a_zone_beside_local_times():
    log, sessions = studies.market(days=2, days_ahead=0)
    sessions = sessions.apply(lambda times: times.dt.tz_localize("America/New_York"))
    with pytest.raises(InputError, match="Name theirs with `timezone`"):
        read(log, observed=sessions)
    assert read(log, observed=sessions, timezone="America/New_York").time_watched() == 2 * 23_400


def test_a_forgotten_terminal_type_gets_a_warning():
    steps = {"id": np.repeat(range(60), 2), "time": range(120)}
    log = pd.DataFrame(steps).assign(type=["open", "solved", "open", "cancelled"] * 30)
    [warning] = read(log, terminal="solved", end_time="log").notes.warnings
    assert warning.startswith("'cancelled' is the last event in 30 of the 30 times")


class TestCounts:
    DAYS = pd.DataFrame(
        {"date": pd.date_range("2024-01-01", periods=6), "cases": [0, 3, 1, 0, 2, 0], "paid": 6}
    )

    def test_a_row_is_that_many_events_and_a_zero_is_watched(self):
        data = read(self.DAYS, count_column="cases", amount="paid", time_unit="days")
        start = data.sequences.times[0]
        assert (np.array(events(data)["0"]) - start).tolist() == [1, 1, 1, 2, 4, 4]
        assert data.time_watched() == 6
        assert data.sequences.amounts().tolist() == [2, 2, 2, 6, 3, 3]
        spread = data.on_model_clock().sequences.times - start
        assert spread[0] == 0
        assert len(set(spread)) == 7

    def test_plain_numbers_have_a_tick_too(self):
        data = read(self.DAYS.assign(date=[0, 5, 10, 15, 20, 25]), count_column="cases")
        assert (data.tick.size, data.time_watched()) == (5, 30)

    def test_the_log_rule_keeps_the_last_zeros(self):
        data = read(self.DAYS, count_column="cases", end_time="log", time_unit="days")
        assert data.time_watched() == 6

    @pytest.mark.parametrize(
        ("dates", "counts", "message"),
        [("D", range(20), "running total"), ("ME", [3, 1] * 10, "give the first day of that")],
    )
    def test_counts_of_another_kind_get_a_warning(self, dates, counts, message):
        table = pd.DataFrame(
            {"date": pd.date_range("2024-01-31", periods=20, freq=dates), "n": counts}
        )
        [warning] = read(table, count_column="n").notes.warnings
        assert message in warning

    def test_absent_days_beside_zeros_get_a_warning(self):
        [warning] = read(
            self.DAYS.drop(index=3, columns="paid"), count_column="cases"
        ).notes.warnings
        assert "1 ticks within the sequences have no row" in warning


class TestFeatures:
    def test_observed_gives_them_to_sequences_without_events(self):
        data = read(LOG, observed=OBSERVED.assign(age=[50, 50, 60, 70]), features=["age"])
        assert data.sequences.features[:, 0].tolist() == [50, 50, 50, 60, 70, 70, 70]

    def test_those_of_a_start_stop_row_hold_from_its_start(self):
        data = read(START_STOP.assign(dose=[1, 2, 3, 4, 5, 6, 7]), features=["dose"])
        assert data.sequences.features[:, 0].tolist() == [1, 2, 4, 5, 6, 7, 7]
        updates = data.feature_updates
        assert (updates.owners, updates.times, updates.values) == (0, 20, 3)
        [warning] = data.notes.warnings
        assert "change without an event, as at the DataFrame, row 3" in warning

    def test_one_that_only_events_have_is_not_known_at_the_start(self):
        rows = pd.DataFrame({"id": list("aab"), "time": [3, 9, 6], "ill": [1, 0, 0]})
        data = read(rows.assign(fever=[39, None, None]), event_column="ill", features=["fever"])
        np.testing.assert_equal(data.sequences.features[:, 0], [np.nan, 39, np.nan])


def test_events_after_a_terminal_one_are_left_out_and_counted():
    log = pd.DataFrame({"id": list("aaaabb"), "time": [1, 2, 3, 9, 1, 4], "type": list("xEyExy")})
    data = read(log, terminal="E", end_time=10)
    assert events(data) == {"a": [1, 2], "b": [1, 4]}
    assert intervals(data) == {"a": [(1, 2)], "b": [(1, 10)]}
    [warning] = data.notes.warnings
    assert warning.startswith("2 events of 1 sequences come after a terminal one")


def test_trials_are_split_whole():
    data = read(studies.stimulus_trials(), start_time=0, end_time=13)
    assert [len(part) for part in data.splits.values()] == [10, 3, 2]


@pytest.mark.parametrize("options", [{}, {"end_time": 1100, "start_time": "start"}])
def test_a_split_in_time_shares_out_all_the_time_watched(options):
    data = read(studies.trial(patients=30), split_by="time", **options)
    times = [
        (part.stops - part.starts).sum() for part in (x.intervals() for x in data.splits.values())
    ]
    assert sum(times) == pytest.approx(data.time_watched())
    assert times[0] == pytest.approx(0.7 * data.time_watched(), rel=0.03)
    assert sum(part.count for part in data.splits.values()) == data.sizes()["events"]


def changed(frame, row, column, value):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("log", "observed", "options", "message"),
    [
        (changed(LOG, 1, "time", 15), OBSERVED, {}, r"log.csv, row 3, column 'time'.*not watched"),
        (
            changed(LOG, 2, "time", 4),
            OBSERVED,
            {},
            r"log.csv, row 4, column 'time'.*before.*start, 5",
        ),
        (
            changed(LOG, 3, "time", 26),
            OBSERVED,
            {},
            r"log.csv, row 5, column 'time'.*after.*end, 25",
        ),
        (changed(LOG, 3, "id", "z"), OBSERVED, {}, r"log.csv, row 5.*'z' is not in .*observed.csv"),
        (
            LOG,
            changed(OBSERVED, 1, "start", 9),
            {},
            r"observed.csv, row 3, column 'start'.*of row 2",
        ),
        (
            LOG,
            changed(OBSERVED, 2, "end", -1),
            {},
            r"observed.csv, row 4, column 'start'.*backwards",
        ),
        (LOG, changed(OBSERVED, 0, "end", None), {}, r"observed.csv, row 3.*overlaps"),
        (
            LOG,
            changed(OBSERVED, 2, "start", None),
            {},
            r"observed.csv, row 4, column 'start'.*empty",
        ),
        (
            LOG,
            changed(OBSERVED, 2, "end", "soon"),
            {},
            r"observed.csv, row 4, column 'end': 'soon'",
        ),
        (LOG, OBSERVED[["start"]], {}, "needs the columns 'start' and 'end'"),
        (LOG, OBSERVED.assign(x=[1, 2, 3, 4]), {"features": "x"}, "row 3, column 'x'.*differs"),
        (changed(START_STOP, 1, "start", 4), None, {}, r"log.csv, row 3, column 'start'.*overlaps"),
        (
            changed(START_STOP, 4, "stop", -2),
            None,
            {},
            r"log.csv, row 6, column 'start'.*backwards",
        ),
        (
            changed(START_STOP, 4, "status", None),
            None,
            {"event_column": "status"},
            "row 6, column 'st",
        ),
        (LOG.assign(n=[1, -2, 1, 1]), None, {"count_column": "n"}, "log.csv, row 3, column 'n'"),
        (LOG.assign(n=[1, 1, 0.5, 1]), None, {"count_column": "n"}, "log.csv, row 4, column 'n'"),
        (LOG.assign(n=10**9), None, {"count_column": "n"}, "past the limit"),
        (LOG.assign(left=[30, 31, 30, 30]), None, {"end_time": "left"}, "row 3, column 'left'"),
        (
            LOG,
            None,
            {"start_time": "entry"},
            "`start_time`: 'entry' is not a date, a number or a col",
        ),
        (LOG, None, {"start_time": 5}, "row 2, column 'time'.*before its sequence's start"),
        (LOG.assign(type="x"), None, {"terminal": "DONE"}, "no event of type 'DONE'"),
    ],
)
def test_bad_input_names_its_place(log, observed, options, message, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    if observed is not None:
        observed.to_csv(tmp_path / "observed.csv", index=False)
        options = options | {"observed": tmp_path / "observed.csv"}
    with pytest.raises(InputError, match=message):
        read(tmp_path / "log.csv", **options)
