"""The simulator obeys CUDA's rules, so that its counts can be trusted."""

import copy
import inspect

import pytest
import torch

import tppkernels as tk
from tests.device.simulator import DEVICE, CaptureError, capture, counting
from tests.helpers import assert_near
from tests.layers.cases import make_batch, make_layer
from tppkernels.ops.runtime import deferred, modes
from tppkernels.ops.thinning.launch import thinning
from tppkernels.ops.thinning.reference import Stretch

WAITING = {
    "item": lambda x: x[0].item(),
    "tolist": lambda x: x.tolist(),
    "bool": lambda x: bool(x.any()),
    "nonzero": lambda x: x.nonzero(),
    "mask": lambda x: x[x > 1],
    "write by mask": lambda x: x.__setitem__(x > 2, x[:1]),
    "write one number": lambda x: x.__setitem__(0, 1.0),
    "list": lambda x: x[[0, 2]],
    "unique": lambda x: x.unique(),
    "repeats": lambda x: x.repeat_interleave(x.long()),
    "to the host": lambda x: x.cpu(),
    "from the host": lambda x: torch.ones(2).to(DEVICE),
    "pageable": lambda x: torch.ones(2).to(DEVICE, non_blocking=True),
    "blocking": lambda x: torch.ones(2).pin_memory().to(DEVICE),
    "tensor": lambda x: torch.tensor([1.0], device=DEVICE),
    "new_tensor": lambda x: x.new_tensor(1.0),
}
NOT_WAITING = {
    "arithmetic": lambda x: torch.where(x > 1, x * torch.tensor(2.0), 0).sum(),
    "positions": lambda x: x[x.long()],
    "fill by mask": lambda x: x.__setitem__(x > 1, 0.0),
    "fill a slice": lambda x: x.__setitem__(slice(2), 0.0),
    "repeats": lambda x: x.repeat_interleave(x.long(), output_size=6),
    "pinned": lambda x: torch.ones(2).pin_memory().to(DEVICE, non_blocking=True),
    "full": lambda x: torch.full((2,), 1.0, device=DEVICE),
}
REFUSED = {
    "same device": lambda x: x + torch.ones(4),
    "to be on the same": lambda x: torch.stack([x[0], torch.tensor(1.0)]),
    "all tensors": lambda x: torch.zeros(()).add_(x[0]),
    "indices should be": lambda x: torch.ones(4)[x.long()],
    "to numpy": lambda x: x.numpy(),
    "for generator": lambda x: x.uniform_(generator=torch.Generator()),
}


@pytest.fixture
def x():
    return torch.arange(4.0, device=DEVICE)


@pytest.mark.parametrize("name", WAITING)
def test_a_wait_is_counted_and_cannot_be_captured(name, x):
    with counting() as counts:
        WAITING[name](x)
    assert counts.waits == 1, counts
    with pytest.raises(CaptureError, match=r"test_simulator.py:\d+ (waits|pins)"):
        capture(lambda: WAITING[name](x))


@pytest.mark.parametrize("name", NOT_WAITING)
def test_other_work_does_not_wait(name, x):
    with counting() as counts:
        NOT_WAITING[name](x)
    assert counts.waits == 0 < counts.launches, counts


@pytest.mark.parametrize("message", REFUSED)
def test_the_host_and_the_device_do_not_mix(message, x):
    with pytest.raises((RuntimeError, TypeError), match=message):
        REFUSED[message](x)


def test_a_generator_on_the_device_repeats_its_draws(x):
    first, second = (
        x.uniform_(generator=torch.Generator(DEVICE).manual_seed(1)).cpu() for _ in "12"
    )
    assert torch.equal(first, second)


def test_launches_are_counted_by_line_and_views_are_free(x):
    with counting() as counts:
        line = inspect.currentframe().f_lineno + 1
        x.view(2, 2).T[0].exp().add_(torch.empty(2, device=DEVICE))
    here = f"tests/device/test_simulator.py:{line}"
    assert counts.launches_at == {(here, "exp"): 1, (here, "add_"): 1}


def test_our_ops_take_the_path_of_cuda(x):
    assert modes.is_eager(x)
    layer = make_layer("hawkes").to(DEVICE)
    inputs, *events = (part.to(DEVICE) for part in make_batch())
    rates = tk.intensity.Steps(x[:1], x.view(1, 1, 4))
    for _ in range(2):  # the first round has the checks against the reference too
        with counting() as counts:
            layer(inputs, tk.Timeline(*events))
            tk.thinning(rates)
    operations = [site.operation for site in counts.launches_at.elements()]
    assert "triton" in operations
    assert operations.count("thinning") == 1
    assert deferred._pending[DEVICE]


def test_a_recurrent_network_runs_as_in_cudnn(exact_cudnn):
    on_host = torch.nn.LSTM(3, 4, batch_first=True)
    rnn = copy.deepcopy(on_host).to(DEVICE)
    steps = torch.randn(2, 5, 3)
    inputs = steps.to(DEVICE)
    with counting() as counts:
        out, _ = rnn(inputs)
    assert counts.launches == 2 + 1 + 2 * 5  # two states of zeros, the inputs, and the steps
    out.sum().backward()
    on_host(steps)[0].sum().backward()
    assert_near(rnn.weight_hh_l0.grad, on_host.weight_hh_l0.grad, 1e-5)
    with pytest.warns(UserWarning, match="single contiguous chunk"):
        copy.deepcopy(rnn)(inputs)
    with pytest.raises(RuntimeError, match="only be called in training mode"):
        rnn.eval()(inputs)[0].sum().backward()


def test_a_graph_runs_its_work_at_each_replay_and_its_python_once(x):
    seen = []

    def step():
        seen.append(deferred.is_capturing(DEVICE))
        deferred.check_later(x[0], seen.append)
        return x.add_(1) * len(seen) + torch.arange(4, device=DEVICE)

    graph = capture(step)
    assert x.tolist() == [0, 1, 2, 3]
    assert graph.result.isnan().all()
    graph.replay()
    assert graph.result.tolist() == [1, 3, 5, 7]
    x.zero_()
    graph.replay()
    assert deferred.read(graph.result) == [1, 2, 3, 4]
    assert seen == [True]
    assert not deferred.is_capturing(DEVICE)


def test_a_graph_holds_our_compiled_kernels():
    rates = torch.ones(3, 1, 2, device=DEVICE)
    intensity = tk.intensity.Steps(rates.new_zeros(1), rates)
    start = rates.new_zeros(3, dtype=torch.float64)
    stretch = Stretch(start, start + torch.inf)
    seed = rates.new_ones(1, dtype=torch.int64)

    def draw():
        return thinning("cuda", intensity, 2, stretch, seed)[0]

    graph = capture(draw)
    rates.mul_(5)
    graph.replay()
    assert torch.equal(graph.result, draw())


def test_a_graph_does_not_keep_what_it_reads_alive():
    inputs = [torch.ones(2, device=DEVICE)]
    graph = capture(lambda: inputs[0] * 2)
    graph.replay()
    inputs.clear()
    with pytest.raises(CaptureError, match="has been freed"):
        graph.replay()


def test_a_capture_draws_nothing_and_only_from_generators_that_it_knows(x):
    generator = torch.Generator(DEVICE).manual_seed(0)
    with pytest.raises(RuntimeError, match="not in capture mode"):
        capture(lambda: x.uniform_(generator=generator))
    graph = capture(lambda: x.uniform_(generator=generator), generator)
    graph.replay()
    assert torch.equal(x.clone(), x.uniform_(generator=generator.manual_seed(0)))
