"""Every layer, under every way that PyTorch has of running it, against the plain call."""

import copy
import functools
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils import checkpoint as checkpointing

import tppkernels as tk
from tests.helpers import assert_near, run_ranks
from tests.layers.cases import ASKING_LAYERS, LAYERS, READING_LAYERS, Model, make_batch, make_layer
from tppkernels.ops.runtime import backends

pytestmark = [
    pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning"),
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning"),
    pytest.mark.filterwarnings("ignore:`torch.jit:DeprecationWarning"),
]
EVERY_LAYER = pytest.mark.parametrize("name", LAYERS)
FIRST = make_batch(seed=0)
# What a trace froze would show here: other values, another length, and far longer lags.
LATER = make_batch(seed=1, length=13, stretch=20)


def results(model, call=None, dtype=torch.float32):
    """On both batches: the output, and the gradients of x and of all parameters."""
    found = []
    for x, *events in (FIRST, LATER):
        x = x.to(dtype, copy=True).requires_grad_()
        model.zero_grad()
        out = (model if call is None else call)(x, *events)
        out.float().square().sum().backward()
        found += [out, x.grad, torch.cat([p.grad.flatten() for p in model.parameters()])]
    return found


def compiled(model):
    torch.compiler.reset()
    return results(model, torch.compile(model, fullgraph=True, backend="aot_eager"))


def exported(model):
    # With weights there are sizes like L^2, of which torch cannot prove what a named range needs.
    named = torch.export.Dim("length", min=2, max=999)
    length = {1: torch.export.Dim.DYNAMIC if model.reads else named}
    program = torch.export.export(model, FIRST, dynamic_shapes=(length, length, length, None))
    file = io.BytesIO()
    torch.export.save(program, file)
    loaded = torch.export.load(file).module()
    in_order = torch.nn.ParameterList(loaded.get_parameter(n) for n, _ in model.named_parameters())
    return results(in_order, loaded)


def jit_traced(model):
    return results(model, torch.jit.trace(model, FIRST, check_trace=False))


def checkpointed(model, **options):
    return results(model, functools.partial(checkpointing.checkpoint, model, **options))


def selectively_checkpointed(model):
    saved_ops = [torch.ops.aten.addmm.default, torch.ops.tppkernels.hawkes_attention.default]
    contexts = functools.partial(checkpointing.create_selective_checkpoint_contexts, saved_ops)
    return checkpointed(model, use_reentrant=False, context_fn=contexts)


def autocast(model, dtype):
    return results(model, torch.autocast("cpu", dtype)(lambda *batch: model(*batch)))


def functional(model):
    found = []
    parameters = dict(model.named_parameters())
    for x, *events in (FIRST, LATER):

        def loss(x, parameters, events=events):
            out = torch.func.functional_call(model, parameters, (x, *events))
            return out.square().sum(), out

        (of_x, of_parameters), out = torch.func.grad(loss, (0, 1), has_aux=True)(x, parameters)
        found += [out, of_x, torch.cat([grad.flatten() for grad in of_parameters.values()])]
    return found


def vmapped(model):
    def on_row(*row):
        return model(*(part[None] for part in row))[0]

    return results(model, torch.vmap(on_row))


def built_on_meta(model, name):
    with torch.device("meta"):
        empty = Model(name, model.shared)
    assert empty(*(part.to("meta") for part in FIRST)).shape == FIRST[0].shape
    empty = copy.deepcopy(empty).to_empty(device="cpu")
    empty.load_state_dict(model.state_dict())
    return results(empty)


# Each way, from a fresh model and its name, and its tolerance.
WAYS = {
    "compile": (lambda model, _: compiled(model), 2e-4),
    "export": (lambda model, _: exported(model), 2e-4),
    "jit.trace": (lambda model, _: jit_traced(model), 2e-4),
    "reentrant checkpoint": (lambda model, _: checkpointed(model, use_reentrant=True), 0),
    "checkpoint": (lambda model, _: checkpointed(model, use_reentrant=False), 0),
    "selective checkpoint": (lambda model, _: selectively_checkpointed(model), 2e-4),
    "autocast float16": (lambda model, _: autocast(model, torch.float16), 5e-3),
    "autocast bfloat16": (lambda model, _: autocast(model, torch.bfloat16), 4e-2),
    "half": (lambda model, _: results(model.half(), dtype=torch.float16), 1e-2),
    "bfloat16": (lambda model, _: results(model.bfloat16(), dtype=torch.bfloat16), 8e-2),
    "func.grad": (lambda model, _: functional(model), 2e-4),
    "func.vmap": (lambda model, _: vmapped(model), 2e-4),
    "deepcopy": (lambda model, _: results(copy.deepcopy(model)), 0),
    "pickle": (lambda model, _: results(pickle.loads(pickle.dumps(model))), 0),
    "meta": (built_on_meta, 0),
}


@pytest.mark.parametrize("name", LAYERS | ASKING_LAYERS | READING_LAYERS)
@pytest.mark.parametrize("way", WAYS)
def test_it_equals_the_plain_call(way, name):
    run, tolerance = WAYS[way]
    model = Model(name, shared=name != "softmax")
    for n, (a, b) in enumerate(zip(run(model, name), results(Model(name)), strict=True)):
        assert_near(a, b, tolerance, f"result {n}")


def test_ddp():
    run_ranks(2, Path(__file__).with_name("ddp_rank.py"))


@EVERY_LAYER
@pytest.mark.parametrize("way", ["forward AD", "func.jvp"])
@pytest.mark.parametrize("of", ["x", "parameters"])
def test_tangents_equal_finite_differences(of, way, name, monkeypatch):
    model, exact = Model(name), Model(name).double()
    x, *events = FIRST
    primals = {"x": x} if of == "x" else {n: p.detach() for n, p in model.named_parameters()}
    tangents = {n: torch.randn_like(p) for n, p in primals.items()}

    def call(model, values):
        parameters = {n: p for n, p in values.items() if n != "x"}
        given = values.get("x", x).to(model.layer.qkv.weight.dtype)
        return torch.func.functional_call(model, parameters, (given, *events))

    monkeypatch.setattr(backends, "_warned", set())
    with pytest.warns(tk.BackendWarning, match="forward-mode AD"):
        if way == "func.jvp":
            _, tangent = torch.func.jvp(functools.partial(call, model), (primals,), (tangents,))
        else:
            with forward_ad.dual_level():
                duals = {n: forward_ad.make_dual(p, tangents[n]) for n, p in primals.items()}
                tangent = forward_ad.unpack_dual(call(model, duals)).tangent
    ahead, behind = (
        call(exact, {n: p.double() + step * tangents[n] for n, p in primals.items()})
        for step in (1e-6, -1e-6)
    )
    assert_near(tangent, (ahead - behind) / 2e-6, 2e-4)


@pytest.mark.parametrize("name", [*LAYERS, "asking bias"])
def test_a_gradient_penalty_equals_the_references(name):
    found = []
    for dtype in (torch.float32, torch.float64):
        model = Model(name).to(dtype)
        x = FIRST[0].to(dtype, copy=True).requires_grad_()
        (slope,) = torch.autograd.grad(model(x, *FIRST[1:]).square().sum(), x, create_graph=True)
        grads = torch.autograd.grad(slope.square().sum(), list(model.parameters()))
        found.append(torch.cat([grad.flatten() for grad in grads]))
    assert_near(*found, 2e-4)


@EVERY_LAYER
def test_a_timeline_may_be_the_argument_of_a_graph(name):
    layer = make_layer(name)
    batches = [make_batch(seed, stretch=1 + 9 * seed) for seed in range(2)]
    calls = [(x, tk.Timeline(*events)) for x, *events in batches]
    expected = [layer(*call) for call in calls]
    torch.compiler.reset()
    graphs = [torch.compile(layer, fullgraph=True, backend="eager")]
    graphs.append(torch.export.export(layer, calls[0]).module())
    file = io.BytesIO()
    torch.save(calls[1], file)
    calls[1] = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    with torch._dynamo.config.patch(error_on_recompile=True):
        for graph in graphs:
            for call, out in zip(calls, expected, strict=True):
                assert_near(graph(*call), out, 2e-4)


@EVERY_LAYER
def test_parameters_can_be_reset_after_meta_construction(name):
    with torch.device("meta"):
        layer = LAYERS[name]()
    layer.to_empty(device="cpu")
    for tensor in layer.state_dict().values():
        tensor.fill_(torch.nan)
    torch.manual_seed(0)
    for module in layer.modules():
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    torch.manual_seed(0)
    assert all(map(torch.equal, layer.state_dict().values(), LAYERS[name]().state_dict().values()))
