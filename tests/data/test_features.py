import numpy as np
import pandas as pd
import pytest

from python_models.data.events.load import load_events
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.options import ReadOptions
from python_models.errors import InputError

LOG = pd.DataFrame(
    {
        "id": np.arange(4).repeat(3),
        "time": np.tile([1.0, 2.0, 3.0], 4),
        "plan": ["plus"] * 6 + ["free"] * 5 + [None],
        "channel": ["web", "shop"] * 5 + ["fax", "web"],
        "age": [30, None, None, None, 41, None, 52, 52, 52, None, None, None],
        "price": ["1.5", "", "-9999"] * 4,
    }
)


def read(frame=LOG, vocabulary=None, **options):
    return load_events(frame, ReadOptions(type_column="none", **options), vocabulary)


def test_text_and_constants():
    data = read(features="plan,channel,age", amount="price")
    assert [(x.levels, x.constant) for x in data.features] == [
        (["free", "plus"], True),
        (["shop", "web"], False),
        (None, True),
    ]
    plan, channel, age, price = np.nan_to_num(data.sequences.features, nan=-1).T.tolist()
    assert plan == [1] * 6 + [0] * 6
    assert channel == [1, 0] * 5 + [-1, 1] and "such as 'fax'" in str(data.notes.texts)
    assert age == [30] * 3 + [-1, 41, 41] + [52] * 3 + [-1] * 3
    assert price == [1.5, 0, -9999] * 4


def test_new_data_gets_the_runs_levels():
    vocabulary = read(features="plan").vocabulary()
    new = read(LOG[:3].assign(plan=["gold", "plus", None]), vocabulary, features="plan")
    assert np.nan_to_num(new.sequences.features[:, 0], nan=-1).tolist() == [-1, 1, 1]


def test_a_run_that_lists_no_features_reads_them_as_numbers_and_fills_nothing():
    data = read(vocabulary=Vocabulary(types=["event"]), features="age")
    assert np.isfinite(data.sequences.features).sum() == 5


def test_categorical_numbers_are_names():
    frame = LOG.assign(store=pd.Categorical([7] * 6 + [3] * 6))
    assert read(frame, features="store").features[0].levels == ["3", "7"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amount": "plan"}, "row 1, column 'plan': 'plus' is not a number"),
        ({"amount": "cost"}, r"no column 'cost' \(`amount`\)"),
        ({"amount": "time"}, "cannot be both"),
        ({"amount": "price", "features": "price"}, "Take it out of `features`"),
        ({"features": "note"}, "no value of column 'note' occurs 5 times"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        read(LOG.assign(note=list("abcdefghijkl")), **options)
