"""Whole models on Taxi: epochs, predictions and forecasts."""

import numpy as np
import pytest
import torch

from bench.epochs import build, data, epoch_of
from python_models.forecasting.decoders import decode
from python_models.forecasting.rollout import roll_out


def easy_batches(split):
    for batch in data().splits[split].batches(256):
        real = torch.arange(batch.times.shape[1]) < batch.lengths[:, None]
        times = batch.times.float()
        hidden = torch.ones(real.shape[1], real.shape[1], dtype=torch.bool).triu(1) | ~real[:, None]
        yield {
            "time_seqs": times,
            "time_delta_seqs": times.diff(prepend=times[:, :1]),
            "type_seqs": batch.types.masked_fill(~real, 10),
            "seq_non_pad_mask": real,
            "attention_mask": hidden,
        }


def easy_tpp(name):
    """At our sizes, with the sampler settings of its examples. Its batches are made beforehand."""
    from easy_tpp import model as models
    from easy_tpp.config_factory import ModelConfig

    sizes = {
        "hidden_size": 32,
        "num_layers": 2,
        "num_heads": 2,
        "dropout_rate": 0.1,
        "use_ln": True,
    }
    types = {"num_event_types": 10, "num_event_types_pad": 11, "event_pad_index": 10}
    model = getattr(models, name.upper())(
        ModelConfig(**sizes, **types, thinning={"num_sample": 1, "num_exp": 500})
    )
    optimizer = torch.optim.Adam(model.parameters())
    train = [*easy_batches("train")]
    test = [*easy_batches("test")]

    def epoch():
        model.train()
        for batch in train:
            loss, count = model.loglike_loss(**batch)
            optimizer.zero_grad()
            (loss / count).backward()
            optimizer.step()
        return loss.item()

    @torch.no_grad()
    def prediction():
        return [model.eval().predict_one_step_at_every_event(**batch)[0].mean() for batch in test][
            -1
        ]

    return {"epoch": epoch, "prediction": prediction}


@pytest.mark.parametrize("who", ["ours", "easy-tpp"])
@pytest.mark.parametrize("job", ["epoch", "prediction"])
@pytest.mark.parametrize("name", ["thp", "nhp"])
def test_beside_easy_tpp(measure, name, job, who):
    """A prediction is the next time and type after every event of the test split."""
    model = build(name, batch_size=256, least_steps=1, **{"d_hidden": 64} if name == "thp" else {})

    @torch.no_grad()
    def prediction():
        batches = data().splits["test"].batches(256)
        return [model.eval().expected(batch)[0].mean() for batch in batches][-1]

    ours = {"epoch": epoch_of(model), "prediction": prediction}
    call = (ours if who == "ours" else easy_tpp(name))[job]
    assert np.isfinite(measure(f"{name.upper()} {job}", who, call, 5))


@pytest.mark.parametrize(
    ("name", "samples", "decoder"),
    [("hawkes-attention", 128, "consensus"), ("kairos", 7, "free"), ("cdiff", 5, "mean")],
)
def test_forecast(measure, name, samples, decoder):
    """20 events after each of 128 test sequences, decoding included."""
    model, histories = build(name), data().splits["test"][:128]
    epoch_of(model)()

    def forecast():
        return [
            decode(futures, decoder, 20, 1.5, 10)
            for _, futures in roll_out(model.eval(), histories, samples, 20)
        ]

    assert (
        sum(
            len(x.times)
            for x in measure(f"Forecast, {name}, {samples} samples", "ours", forecast, 2, per=128)
        )
        == 128
    )
