"""Pauses are looked up as a loop over them would."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from python_models.data.pauses import Pauses

EDGES = st.lists(st.integers(0, 40), max_size=8, unique=True).map(sorted)


def pauses_of(by_group, group_of_owner):
    pairs = [
        (group, start, stop)
        for group, edges in enumerate(by_group)
        for start, stop in zip(edges[::2], edges[1::2], strict=False)
    ]
    groups, starts, stops = np.array(pairs, float).reshape(-1, 3).T
    return Pauses.of(np.array(group_of_owner), groups.astype(int), starts, stops), pairs


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.tuples(EDGES, EDGES), st.integers(0, 2), st.integers(-2, 42), st.integers(0, 44))
def test_every_lookup_agrees_with_a_loop(by_group, owner, begin, length):
    group_of_owner = [1, 0, 1]
    pauses, pairs = pauses_of(by_group, group_of_owner)
    end = begin + length
    own = [(start, stop) for group, start, stop in pairs if group == group_of_owner[owner]]
    cut = [
        (max(start, begin), min(stop, end)) for start, stop in own if stop > begin and start < end
    ]
    arguments = np.array([owner]), np.array([begin], float), np.array([end], float)

    assert pauses.time_between(*arguments) == sum(stop - start for start, stop in cut)
    listed = pauses.listed(*arguments)
    assert list(zip(listed.starts, listed.stops, strict=True)) == cut
    assert pauses.edges(*arguments, most=2)[0].tolist() == [x for pair in cut[:2] for x in pair]
    resumed = next((stop for start, stop in own if start < begin < stop), begin)
    assert pauses.resumed(*arguments[:2]) == resumed


def test_joined_files_keep_their_own_pauses():
    first, _ = pauses_of([[1, 2], [3, 7]], [1, 0])
    second, _ = pauses_of([[0, 9]], [0])
    joined = Pauses.joined([first, Pauses.none(1), second])
    assert joined.time_between(np.arange(4), np.zeros(4), np.full(4, 10.0)).tolist() == [4, 1, 0, 9]
