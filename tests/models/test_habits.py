"""Each sequence has favourite types of its own."""

import numpy as np
import pytest
import torch

from python_models.data.sequences import Sequences
from python_models.evaluation.next_event import score
from python_models.events.parts.habits import SHORT_ROWS, Habits
from python_models.events.parts.scan import linear_scan
from python_models.events.scope import Whole
from tests.models.cases import build

TYPES = 40


def loyal(seed):
    """Half of each sequence's events are of one type."""
    rng = np.random.default_rng(seed)
    favourites = rng.integers(TYPES, size=(64, 1))
    types = np.where(rng.random((64, 30)) < 0.5, favourites, rng.integers(TYPES, size=(64, 30)))
    return Sequences.from_lists(list(rng.exponential(1, (64, 30)).cumsum(1)), list(types))


@pytest.mark.parametrize("model", ["hawkes-attention", "cdiff"])
def test_a_favourite_type_is_found(model):
    quick = {"epochs": 2, "length": 2, "sampling_steps": 2}
    accuracies = [
        score(build(model, loyal(0), TYPES, habits=habits, **quick), loyal(1)[:32])["accuracy"]
        for habits in (True, False)
    ]
    assert accuracies[0] > 0.42 > 0.35 > accuracies[1]  # 0.51, were the favourite known


def test_the_counts_are_of_all_events_and_of_the_recent_ones():
    habits = Habits(2)
    habits.prepare(torch.tensor([0.75, 0.25]))  # so 4 usual events hold 3 and 1
    types = torch.tensor([[1, 0, 2, 1]])  # 2 is the unknown type
    scope = Whole(torch.arange(4.0)[None].double(), types, torch.tensor([4]))
    counts = torch.tensor([[kept**2, kept**3 + 1] for kept in (1, 0.93, 0.7)])
    expected = (counts / torch.tensor([3, 1])).log1p()
    torch.testing.assert_close(habits.evidence(scope)[0, -1], expected)


@pytest.mark.parametrize("length", [1, 2, 7, 8, 9])
def test_the_scan_equals_the_recurrence(length):
    factors, terms = torch.randn(2, 3, length, 4, dtype=torch.complex128)
    states = [terms[:, 0]]
    for i in range(1, length):
        states.append(factors[:, i] * states[-1] + terms[:, i])
    torch.testing.assert_close(linear_scan(factors, terms), torch.stack(states, 1))


def test_short_and_long_rows_are_counted_alike():
    types = torch.randint(4, (2, SHORT_ROWS + 1), generator=torch.Generator().manual_seed(0))

    def evidence(length):
        times = torch.arange(length).double().expand(2, -1)
        return Habits(3).evidence(Whole(times, types[:, :length], torch.full((2,), length)))

    torch.testing.assert_close(evidence(SHORT_ROWS), evidence(SHORT_ROWS + 1)[:, :-1])
