import pytest

from tests.device.gpu import IS_REAL
from tppkernels.ops.runtime import deferred, precision

collect_ignore = ["test_simulator.py"] if IS_REAL else []


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::tppkernels.BackendWarning")
    config.addinivalue_line("filterwarnings", "error:RNN module weights")


@pytest.fixture(autouse=True)
def without_earlier_checks():
    deferred._pending.clear()


@pytest.fixture
def exact_cudnn():
    """As in a job, for a test that calls a model itself."""
    with precision.cudnn_as_exact_as_products():
        yield
