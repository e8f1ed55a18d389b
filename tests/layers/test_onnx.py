"""Layers and patched models as ONNX graphs, run by onnxruntime at another length."""

import onnxruntime
import pytest
import torch
from torch import nn

import tppkernels as tk
from tests.helpers import assert_near
from tests.layers.cases import ASKING_LAYERS, Model, enliven, make_batch

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")


class Patched(nn.Module):
    def __init__(self):
        super().__init__()
        layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
        self.encoder = enliven(tk.patch(nn.TransformerEncoder(layer, 1), periods=(1,), num_types=3))

    def forward(self, x, times, types, lengths):
        position = torch.arange(x.shape[1])
        tk.set_times(self.encoder, times, types)
        later = position[:, None] < position
        return self.encoder(x, later, position >= lengths[:, None], is_causal=True)


class Packed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = enliven(tk.LagBiasAttention(8, 2, 3, activation="silu", causal=False))

    def forward(self, x, times, types, lengths):
        offsets = torch.arange(lengths.shape[0] + 1) * x.shape[1]
        rows = (part.flatten(0, 1)[None] for part in (x, times, types))
        return self.layer(*rows, offsets=offsets)


# An export takes a quarter of a minute, so one layer stands for those that read a memory.
MODELS = {name: lambda name=name: Model(name) for name in [*ASKING_LAYERS, "multihead"]}
MODELS |= {"patched": Patched, "packed": Packed}


@pytest.mark.parametrize("name", MODELS)
def test_it_runs_in_onnxruntime(name):
    model = MODELS[name]().eval()
    first, later = make_batch(), list(make_batch(seed=1, length=70))
    later[1] += 1.7e9
    model(*first)  # which sets the time scale of GSM attention
    length = {1: torch.export.Dim.DYNAMIC}
    program = torch.onnx.export(
        model, first, dynamic_shapes=(length, length, length, None), verbose=False
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    given = {x.name: value.numpy() for x, value in zip(session.get_inputs(), later, strict=True)}
    (out,) = session.run(None, given)
    assert_near(torch.from_numpy(out), model(*later), 2e-4)
