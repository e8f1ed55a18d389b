"""Which way a log is cut into training, validation and test parts."""

import numpy as np
import pandas as pd
import pytest

from tests.data.files import read


def log_of(lengths):
    """Each sequence has an event at 0, 1, 2 and so on."""
    ids = np.repeat(np.arange(len(lengths)), lengths)
    return pd.DataFrame({"id": ids, "time": np.concatenate([np.arange(n) for n in lengths])})


def parts_of(lengths, **options):
    splits = read(log_of(lengths), end_time="own", **options).splits
    return [splits[name] for name in ("train", "valid", "test")]


@pytest.mark.parametrize(
    ("lengths", "options", "sequences"),
    [
        ([20] * 20, {}, [14, 3, 3]),
        ([20] * 19, {}, [19] * 3),
        ([20] * 19 + [1], {}, [20] * 3),
        ([20] * 19 + [380], {}, [14, 3, 3]),
        ([20] * 19 + [381], {}, [20] * 3),
        ([20] * 19 + [381], {"split_by": "sequence"}, [14, 3, 3]),
        ([20] * 20, {"split_by": "time"}, [20] * 3),
    ],
    ids=[
        "enough sequences",
        "too few",
        "a single event does not count",
        "one has half of the events",
        "one has over half",
        "by sequence on request",
        "in time on request",
    ],
)
def test_a_split_deals_sequences_out_or_cuts_each(lengths, options, sequences):
    assert [len(part) for part in parts_of(lengths, **options)] == sequences


def test_each_part_gets_its_share_of_a_log_that_one_sequence_dominates():
    """Of 2,400 events. The first of each of the 21 sequences is not scored."""
    assert [part.count for part in parts_of([20] * 20 + [2000])] == [1680 - 21, 360, 360]


def test_a_split_by_sequence_puts_each_in_one_part():
    owners = np.concatenate([part.owners for part in parts_of([5] * 40)])
    assert sorted(owners) == list(range(40))
