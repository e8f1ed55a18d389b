"""Whether an optional part is kept."""

import math

import numpy as np
import pytest
from scipy import stats

from python_models.gate import Gain


def groups(total, standard_error, count=16):
    """Gains with this sum, and this standard error of the sum."""
    spread = np.resize([1.0, -1.0], count)
    return total / count + spread * standard_error / (spread.std(ddof=1) * math.sqrt(count))


@pytest.mark.parametrize(
    ("gains", "largest_error", "share"),
    [
        (groups(4, 2), math.inf, 0),
        (groups(10, 2), math.inf, 0.75),
        (groups(6, 50), 1.2, 0.75),  # noisy, but twice what counts as large
        (groups(-10, 1), math.inf, 0),
        (np.ones(3), math.inf, 0),  # too few to tell their spread
        (np.zeros(16), math.inf, 0),
        (np.zeros(0), math.inf, 0),
    ],
)
def test_a_part_is_kept_as_far_as_it_gains_on_held_out_data(gains, largest_error, share):
    gain = Gain.held_out(gains, largest_error)
    assert gain.share == pytest.approx(share)
    assert gain.is_clear == (share > 0)


@pytest.mark.parametrize(("numbers", "tries"), [(1, 1), (6, 1), (1, 20)])
def test_a_useless_part_passes_as_seldom_however_it_was_fitted(numbers, tries):
    """A fitted number of no use gains half a squared normal."""
    rng = np.random.default_rng(0)
    totals = rng.chisquare(numbers, (6000, tries)).max(1) / 2
    passed = np.mean([Gain.fitted(total, numbers, tries).is_clear for total in totals])
    assert passed == pytest.approx(2 * stats.norm.sf(2.5), abs=0.004)


@pytest.mark.parametrize(("total", "share"), [(-1, 0), (12.5, 0.75), (1e6, 1)])
def test_the_share_of_a_fitted_part(total, share):
    assert Gain.fitted(total).share == pytest.approx(share)


def test_any_gain_is_more_than_rounding():
    assert [Gain.fitted(total).is_any for total in (1e-6, 0.2)] == [False, True]
