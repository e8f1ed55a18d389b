import pytest

from tppkernels.ops.runtime import deferred


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::tppkernels.BackendWarning")
    config.addinivalue_line("filterwarnings", "error:RNN module weights")


@pytest.fixture(autouse=True)
def without_earlier_checks():
    deferred._pending.clear()
