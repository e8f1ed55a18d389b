"""Under `torch.compile`, a `LagKernel`'s table is the eager call's."""

import pytest
import torch

import tppkernels as tk
from tests.helpers import assert_near
from tests.layers.cases import make_batch
from tppkernels.ops.table_attention import tabulating


def compiled(layer, backend):
    torch.compiler.reset()
    return torch.compile(layer, fullgraph=True, backend=backend)


def sharp_layer(**options):
    """Its table needs finer knots than the first, and than a traced table has."""
    layer = tk.HawkesAttention(8, 2, 3, **options)
    for kernel in layer.modules():
        if isinstance(kernel, tk.LagKernel):
            kernel.weights[0].data.mul_(30)
    return layer


def results(call, layer, batch):
    out = call(*batch)
    return out, *torch.autograd.grad(out.square().sum(), list(layer.parameters()))


@pytest.mark.filterwarnings("error::tppkernels.TableWarning")
def test_it_is_refined_for_each_batch_whether_or_not_it_is_kept(monkeypatch):
    layer = sharp_layer(separate_kernels=True, causal=False)
    graph = compiled(layer, "aot_eager")
    sizes = []
    table = tabulating.Networks.table

    def measured(*arguments):
        coefficients, knots = table(*arguments)
        sizes.append(coefficients.shape[3])
        return coefficients, knots

    monkeypatch.setattr(tabulating.Networks, "table", measured)
    for stretch in (0.01, 1e6):
        batch = make_batch(stretch=stretch)
        for a, b in zip(results(graph, layer, batch), results(layer, layer, batch), strict=True):
            assert_near(a, b, 1e-6)
    short, long, again = sizes
    assert short <= tabulating.KEPT_PIECES < long == again


@pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning")
def test_second_derivatives_and_errors_are_those_of_an_eager_call():
    layer = sharp_layer()
    graph = compiled(layer, "eager")
    x, times, types, lengths = make_batch()
    x.requires_grad_()
    found = []
    for call in (graph, layer):
        loss = call(x, times, types, lengths).square().sum()
        (slope,) = torch.autograd.grad(loss, x, create_graph=True)
        found.append(torch.autograd.grad(slope.square().sum(), layer.phi.weights[1])[0])
    assert_near(*found, 1e-5)
    with pytest.raises(ValueError, match="types must be between 0 and 2"):
        graph(x, times, types + 1, lengths)
    layer.phi.biases[0].data.fill_(torch.nan)
    with pytest.raises(ValueError, match="phi must be finite"):
        graph(x, times, types, lengths)
