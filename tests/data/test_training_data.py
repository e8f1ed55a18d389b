"""What a model learns from: the split, its statistics, windows and batches."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.data import batching
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.jobs.training import Recipe
from tests.data.files import read


def test_the_split_seed_chooses_the_test_sequences():
    log = jobs.simulate(sequences=40, events=3)
    first, again, other = (
        read(log, split_seed=seed).splits["test"].owners.tolist() for seed in (1, 1, 2)
    )
    assert first == again != other


def test_event_statistics_are_of_the_training_part_alone():
    features = np.array([[1.0], [3], [1], [3], [500], [900]])
    times, types = [[0, 1], [0, 3], [0, 99]], [[0, 1], [0, 2], [1, 1]]
    statistics = EventStatistics.of(Sequences.from_lists(times, types, features=features)[:2], 3)
    assert (statistics.feature_mean, statistics.feature_scale) == ([2], [1])
    assert (statistics.mean_gap, statistics.first_types) == (2, [2, 0, 0])


@pytest.fixture(scope="module")
def ramp():
    """A series of 200 rows, of which the first 140 are for training."""
    recipe = Recipe.of("hawkes-series", 0, {}, {"lookback": 4, "horizon": 2})
    frame = pd.DataFrame({"time": np.arange(200), "x": np.arange(200) / 2})
    return recipe.reader.read(frame)


def test_series_statistics_are_of_the_training_rows_alone(ramp):
    statistics, known = ramp.statistics(), np.arange(140) / 2
    assert [*statistics.mean, *statistics.scale] == pytest.approx([known.mean(), known.std()])


def test_a_short_epoch_draws_its_windows_from_the_whole_series(ramp):
    windows = replace(ramp.splits["train"], most=40)
    rows = np.concatenate(windows.steps(8, np.random.default_rng(0)))
    assert len(set(rows)) == len(rows) == 40
    assert rows.mean() == pytest.approx(len(windows) / 2, rel=0.25)


def test_a_later_window_opens_with_a_quarter_of_the_context_as_history():
    windows = Sequences.from_lists([np.arange(40)], [np.zeros(40)]).windows(16)
    assert windows.scored().tolist() == list(range(1, 40))
    assert (windows.firsts - windows.starts).tolist() == [1, 4, 4]
    assert windows.lengths.tolist() == [16, 16, 16]


def test_batches_of_like_lengths_do_not_come_in_order_of_length():
    lengths = np.arange(1, 201)
    batches = batching.of_like_lengths(lengths, 4, np.random.default_rng(0))
    longest = [lengths[rows].max() for rows in batches]
    assert abs(np.corrcoef(longest, range(50))[0, 1]) < 0.4
    assert 4 * sum(longest) < 1.15 * lengths.sum()
