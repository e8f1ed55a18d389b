"""Notes are kept by the collector that is open in their thread, or else come at once."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from python_models import DataWarning, Notice, notes
from python_models.notes import Notes
from python_models.training import processes


def test_without_a_collector_a_note_is_a_notice_at_the_callers_line():
    with pytest.warns(Notice, match="looks wrong") as caught:
        notes.warn("looks wrong")
    assert [notice.filename for notice in caught] == [__file__]


@pytest.mark.parametrize(
    ("say", "category"), [(notes.guess, Notice), (notes.remark, Notice), (notes.warn, DataWarning)]
)
def test_only_a_warning_is_a_data_warning(say, category):
    with pytest.warns(Notice) as caught:
        say("something")
    assert [notice.category for notice in caught] == [category]


def test_other_processes_say_nothing(monkeypatch):
    monkeypatch.setattr(processes, "rank", lambda: 1)
    with warnings.catch_warnings(action="error"):
        notes.warn("looks wrong")


def test_a_collector_keeps_each_note_once_and_in_order():
    with warnings.catch_warnings(action="error"), Notes.collected() as found:
        notes.warn("b")
        notes.guess("a")
        notes.warn("b")
    assert found.texts == ["b", "a"]
    assert found.warnings == ["b"]


def test_a_failed_trial_leaves_no_notes():
    with Notes.collected() as found:
        with pytest.raises(ValueError), notes.discarded():
            notes.guess("of the trial")
            raise ValueError
        notes.guess("of the reading")
    assert found.texts == ["of the reading"]


def test_a_topic_is_left_out_by_its_whole_name():
    with Notes.collected() as found:
        notes.guess("split: by time")
        notes.warn("split.csv, row 3: far from the other dates")
    assert found.without("split").texts == ["split.csv, row 3: far from the other dates"]


def test_two_threads_do_not_mix():
    both = threading.Barrier(2, timeout=60)

    def collect(text):
        with Notes.collected() as found:
            both.wait()
            notes.guess(text)
            both.wait()
        return found.texts

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(collect, ["a", "b"])) == [["a"], ["b"]]
