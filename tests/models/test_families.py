"""Each family's rates, integral and intensity must tell of one and the same law."""

import pytest
import torch

from python_models.events.laws import families
from tests.helpers import assert_near

# Each makes a law from three tensors of positive numbers, [rows, types] each.
LAWS = {
    "SoftplusLinearLaw": lambda a, b, c: families.SoftplusLinearLaw(a - 1, b - c),
    "SoftplusDecayLaw": lambda a, b, c: families.SoftplusDecayLaw(a - 1, 4 * b - 2, c),
    "ExpLinearLaw": lambda a, b, c: families.ExpLinearLaw(a - 1, b - c),
    "ExpDecayLaw": lambda a, b, c: families.ExpDecayLaw(a, b, c, b),
}
ROWS = 4
EDGES = torch.linspace(0, 5, 5001)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2


@pytest.fixture(params=LAWS)
def law(request):
    return LAWS[request.param](*(0.1 + torch.rand(3, ROWS, 2)))


def test_every_family_is_listed():
    defined = {name for name, x in vars(families).items() if isinstance(x, type)}
    assert defined - set(LAWS) == {"Tensor", "Law", "FamilyLaw", "SoftplusLaw"}


@torch.no_grad()
def test_the_integral_is_that_of_the_rates(law):
    totals = law.log_rates(MIDDLES.expand(ROWS, -1)).exp().sum(-1)
    summed = (totals.double() * EDGES.diff()).cumsum(1)
    for step in (99, 999, 4999):
        assert_near(law.integral(EDGES[step + 1].expand(ROWS)), summed[:, step], 1e-3)


def test_the_intensity_has_the_same_rates(law):
    try:
        intensity = law.intensity()
    except NotImplementedError:
        pytest.skip("it is drawn by inversion")
    expected = law.log_rates(MIDDLES.expand(ROWS, -1)).exp()
    for row in range(ROWS):
        rates = intensity(torch.full((len(MIDDLES),), row), MIDDLES.double())
        assert_near(rates, expected[row], 1e-4)
