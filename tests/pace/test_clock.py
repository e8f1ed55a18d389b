"""The links of the clock, against integrals that are done by hand."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from python_models.clock.ageing import Ageing
from python_models.clock.clock import Clock
from python_models.clock.steps import Steps
from python_models.pace.overlaps import Overlaps

TIMETABLE = Steps.shared(np.array([2.0, 4]), np.array([1.0, 3, 1]))
LEVEL = Steps.shared(np.array([3.0]), np.array([1.0, 2]))
OWN = Steps(np.array([0, 1, 1]), np.array([-np.inf, -np.inf, 1]), np.array([1.0, 1, 0.5]))
CLOCK = (
    Clock()
    .with_paces(TIMETABLE, LEVEL)
    .with_own_paces(OWN, np.array([1, 0]))
    .of_owners(np.array([0, 1]))
)


def test_the_paces_multiply():
    times = np.tile([0.0, 1, 2, 3, 4, 5], (2, 1))
    paces = [[1, 0.5, 1.5, 3, 1], [1, 1, 3, 6, 2]]
    assert np.diff(CLOCK.to_model(times)) == pytest.approx(np.array(paces))
    assert np.exp(CLOCK.log_pace(times[:, :-1] + 0.5)) == pytest.approx(np.array(paces))


@given(st.lists(st.floats(-10, 10), min_size=2, max_size=2))
def test_to_real_undoes_to_model(times):
    clock = Clock(**vars(CLOCK) | {"ageing": Ageing(knots=[0, 2], pace=[0.5, 3])}).since(
        np.array([0.0, 1])
    )
    assert clock.to_real(clock.to_model(np.array(times))) == pytest.approx(times, abs=1e-9)


def test_infinities_stay():
    times = torch.tensor([[-torch.inf, torch.inf]] * 2, dtype=torch.float64)
    assert CLOCK.to_real(CLOCK.to_model(times)).tolist() == times.tolist()


def test_a_gap_is_foreseen_at_the_level_of_its_start():
    clock = Clock().with_paces(None, LEVEL)
    starts = clock.to_model(torch.tensor([2.0, 3.5], dtype=torch.float64))
    assert clock.real_gaps(starts, torch.tensor([4.0, 4.0])).tolist() == [4, 2]


def test_steps_cut_stretches_by_group():
    pieces = OWN.cut(np.array([0.0, 0, 1]), np.array([3.0, 3, 1]), np.array([0, 1, 1]))
    assert np.transpose(pieces).tolist() == [[0, 0, 3, 0], [1, 0, 1, 1], [1, 1, 3, 2], [2, 1, 1, 2]]


@given(st.lists(st.tuples(st.floats(0, 6), st.floats(0, 6)), min_size=1, max_size=5))
def test_overlaps_are_those_of_each_stretch_with_each_cell(stretches):
    edges = np.array([0.0, 1, 3, 6])
    starts, stops = np.sort(stretches).T
    overlaps = np.diff(edges.clip(starts[:, None], stops[:, None]))
    of_cells = np.array([2.0, 5, 7])
    of_stretches = 1.0 + np.arange(len(starts))
    assert Overlaps(edges, starts, stops).by_stretch(of_cells) == pytest.approx(
        overlaps @ of_cells, abs=1e-9
    )
    assert Overlaps(edges, starts, stops).by_cell(of_stretches) == pytest.approx(
        of_stretches @ overlaps, abs=1e-9
    )
