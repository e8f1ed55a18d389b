import pytest
import torch


@pytest.fixture(params=["cpu", "cuda"][: 1 + torch.cuda.is_available()])
def device(request):
    return request.param


@pytest.fixture
def measure(benchmark):
    """Times `call` in a group whose members are compared. `per` is how many items a call makes."""

    def run(group, name, call, rounds, per=1):
        benchmark.group, benchmark.extra_info = group, {"name": name, "per": per}
        return benchmark.pedantic(call, rounds=rounds, warmup_rounds=1)

    return run
