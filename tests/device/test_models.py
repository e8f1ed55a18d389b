"""A model fits, scores and forecasts on the device, and agrees with the CPU."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.clock.calendar import Calendar
from python_models.clock.zones import WallClock
from python_models.registry import MODELS
from python_models.training.shrinking import earned_strength
from tests.device import cases, counts
from tests.device.gpu import DEVICE, IS_REAL
from tests.device.host_draws import drawing_as_the_cpu
from tests.helpers import assert_near
from tests.models import studies
from tests.models.cases import ONE_OF_EACH_KIND, interrupted_after_an_epoch
from tppkernels.ops.runtime import precision

GPU = str(DEVICE)
VARIANTS = {
    "attention-head": {"head": "attention"},
    "gsm-encoder": {"encoder": "gsm", "head": "linear"},
    "bias-in-window": {"encoder": "bias", "window": 3},
    "plain-in-window": {"encoder": "plain", "window": 3},
}


@pytest.fixture
def undrawn_figures(monkeypatch):
    """Drawing takes most of a report's time, and none of its tensors."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def fit(case, out=None, **options):
    run = jobs.fit(case.data, out, device=GPU, **case.options(), **options)
    assert run.model.device == DEVICE
    return run


def numbers(scores, prefix=""):
    """Those of nested dicts, by their paths."""
    found = {}
    for name, value in scores.items():
        if isinstance(value, dict):
            found |= numbers(value, f"{prefix}{name}.")
        elif isinstance(value, int | float):
            found[prefix + name] = value
    return found


def assert_scores_agree(run):
    on_device = numbers(run.evaluate(device=GPU))
    assert run.model.device == DEVICE
    on_host = numbers(run.evaluate(device="cpu"))
    assert on_host
    assert on_device == pytest.approx(on_host, rel=1e-3, abs=1e-4)


def assert_frames_agree(on_device, on_host):
    numeric = on_host.select_dtypes("number").columns
    assert len(numeric)
    pd.testing.assert_frame_equal(on_device[numeric], on_host[numeric], rtol=1e-3, atol=1e-4)


def assert_answers_agree(ask, **asked):
    with drawing_as_the_cpu():
        on_device = ask(device=GPU, **asked)
    assert_frames_agree(on_device, ask(device="cpu", **asked))


def check_whole_life(case):
    run = fit(case)
    assert_scores_agree(run)
    asked = {} if cases.is_series(case.model) else {"events": 2, "samples": 2, "raw": True}
    assert_answers_agree(run.forecast, **asked)
    if asked:
        with_own_draws = run.forecast(device=GPU, **asked)
        assert_frames_agree(with_own_draws, run.forecast(device=GPU, **asked))


@pytest.mark.parametrize("model", MODELS if IS_REAL else ONE_OF_EACH_KIND)
def test_fit_scores_and_forecast(model):
    check_whole_life(cases.plain(model))


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_of_the_default_model(variant):
    check_whole_life(cases.plain(**VARIANTS[variant]))


def test_cudnn_does_not_round_in_a_job_and_is_left_as_it_was():
    run = fit(cases.plain("rmtpp"))
    may_round = set()
    run.model.rnn.register_forward_pre_hook(
        lambda *_: may_round.add(precision.rounds(torch.device("cuda"), "rnn"))
    )
    run.predict(device=GPU)
    assert may_round == {False}
    assert torch.backends.cudnn.allow_tf32


def test_a_fit_leaves_the_random_numbers_of_the_device_alone():
    torch.manual_seed(5)
    expected = torch.rand(3, device=DEVICE)
    for device in ("cpu", GPU):
        torch.manual_seed(5)
        jobs.fit(cases.plain().data, device=device, **cases.plain().options())
        assert torch.equal(torch.rand(3, device=DEVICE), expected)


def test_covariates(tmp_path):
    check_whole_life(cases.with_covariates(tmp_path))


def test_a_pace_that_follows_dates():
    case = cases.paced()
    run = fit(case)
    pace = run.manifest.data.shared_pace
    assert [x.is_kept for x in pace.own_effects + pace.timetable.holiday_effects] == [True, True]
    on_device, on_host = (run.totals(window="5d", samples=8, device=x).attrs for x in (GPU, "cpu"))
    assert on_device["expected"] == pytest.approx(on_host["expected"], rel=0.15)
    assert_frames_agree(run.predict(device=GPU), run.predict(device="cpu"))


def test_classical_hawkes_with_endings_has_the_parameters_of_the_cpu():
    case = cases.dated("hawkes")._replace(settings={"decay": 1e-6})
    on_host = jobs.fit(case.data, device="cpu", **case.options())
    assert on_host.model.can_end
    assert_frames_agree(fit(case).parameters().by_pair(), on_host.parameters().by_pair())


def test_tokens_with_silence():
    check_whole_life(cases.dated("kairos"))


def test_decoding_and_scoring_a_horizon():
    run = fit(cases.plain("rmtpp"))
    asked = {"horizon": 2, "samples": 3, "part": "train"}
    with drawing_as_the_cpu():
        on_device = numbers(run.evaluate(device=GPU, **asked))
    assert on_device == pytest.approx(numbers(run.evaluate(device="cpu", **asked)), rel=1e-3)


@pytest.mark.parametrize("model", ["kairos", "gsm-transformer", "hawkes-series"])
def test_reports_that_look_inside(model, tmp_path, undrawn_figures):
    assert fit(cases.plain(model)).report(tmp_path / "page.html", device=GPU).exists()


@pytest.fixture(scope="module")
def dated_run():
    run = fit(cases.dated())
    model = run.model
    assert None not in (model.cycles, model.amounts, model.ending, model.embedding.features.levels)
    assert model.statistics.starting_law.rate_effects
    assert not run.manifest.data.calendar.flat
    return run


def test_a_dated_log_is_scored_as_on_the_cpu(dated_run):
    assert_scores_agree(dated_run)
    assert_frames_agree(dated_run.predict(device=GPU), dated_run.predict(device="cpu"))


def test_a_dated_log_has_the_expectations_of_the_cpu(dated_run):
    assert_answers_agree(dated_run.expect, window="5d", samples=4)


def test_closed_counts_are_those_of_the_cpu():
    case = cases.dated()
    run = fit(case._replace(settings=case.settings | {"cycles": 0, "correction": "off"}, read={}))
    assert run.model.count_formula() is not None
    assert_answers_agree(run.expect, window="5d", samples=2)


@pytest.mark.parametrize("gap", [0, 5], ids=["ageing", "ageing and pauses"])
def test_stated_intervals_give_the_answers_of_the_cpu(gap):
    log, _ = studies.failures(lambda age: (age / 10) ** 2, machines=40, watched=30)
    log = log[~log["time"].between(10, 10 + gap)]
    log = log.assign(type=np.resize(["wear", "leak", "wear"], len(log)))
    stretches = [(0, 10), (10 + gap, 31), (31 + gap, 99)]
    observed = pd.DataFrame(stretches, columns=["start", "end"])
    settings = {"d_model": 8, "layers": 1, "least_steps": 2, "batch_size": 16, "correction": "on"}
    run = jobs.fit(
        log, observed=observed, end_time=30, ageing="on", epochs=1, settings=settings, device=GPU
    )
    assert run.model.head.age_tilts is not None
    assert_scores_agree(run)
    assert_answers_agree(run.forecast, events=7, samples=4, raw=True)


def test_a_terminal_event_ends_a_future_as_on_the_cpu():
    log = jobs.simulate(sequences=20, events=4)
    run = jobs.fit(log, model="rmtpp", terminal=log["type"].iloc[0], epochs=1, device=GPU)
    assert_answers_agree(run.forecast, events=2, samples=4, raw=True)


def test_a_report(dated_run, tmp_path, undrawn_figures):
    assert dated_run.report(tmp_path / "page.html", device=GPU).exists()


def test_a_backtest():
    case = cases.dated()
    result = jobs.backtest(case.data, window="5d", samples=2, device=GPU, **case.options())
    assert 0 < result["brier"] < 0.5
    assert result["amount_total"] > 0


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    case = cases.plain()
    unbroken = fit(case, epochs=2)
    with interrupted_after_an_epoch():
        fit(case, tmp_path / "run", epochs=2)
    resumed = fit(case, tmp_path / "run", epochs=2, resume=True)
    assert resumed.history[1]["train_loss"] == pytest.approx(
        unbroken.history[1]["train_loss"], 1e-4
    )
    loaded = jobs.load_run(resumed.save(tmp_path / "copy"), device=GPU)
    for name, weights in unbroken.model.state_dict().items():
        assert_near(loaded.model.state_dict()[name], weights, 1e-2, name)
    assert math.isfinite(fit(case, from_run=loaded).history[0]["valid_loss"])


@pytest.mark.parametrize(
    "case", [cases.dated, lambda: cases.dated("kairos")], ids=["default", "kairos"]
)
def test_training_has_the_gradients_of_the_cpu(case, exact_cudnn, monkeypatch):
    """Without either dropout, since a GPU draws other masks."""
    monkeypatch.setattr("python_models.events.parts.embedding.FEATURE_DROPOUT", 0)
    case = case()
    trainer, train = counts.trainer_for(case._replace(settings=case.settings | {"dropout": 0}))
    model = trainer.model.train()

    def gradients(device):
        model.to(device).zero_grad()
        torch.manual_seed(0)
        model.loss(train[:6].batch().to(device)).backward()
        return torch.cat([p.grad.flatten() for p in model.parameters()])

    assert_near(gradients(DEVICE), gradients(torch.device("cpu")), 1e-4)


@pytest.mark.filterwarnings("error:RNN module weights")
def test_copies_of_a_recurrent_network_have_their_weights_in_one_block():
    trainer, train = counts.trainer_for(cases.dated())
    assert len({p.untyped_storage().data_ptr() for p in trainer.average.rnn.parameters()}) == 1
    assert 0 <= earned_strength(trainer.average, train[:1]) <= 1  # which runs a copy of that copy


def test_a_batch_that_changed_on_the_device_is_read_from_there():
    trainer, train = counts.trainer_for(cases.plain())
    on_host = train.batch()
    batch = on_host.to(DEVICE)
    on_host.types.fill_(98)
    assert batch.readable.types.is_cpu
    assert batch.readable.types.tolist() == batch.types.tolist()
    with pytest.raises(ValueError, match=r"types\[0, 0\] is 98"):
        trainer.model.loss(on_host.to(DEVICE))
    with pytest.raises(ValueError, match=r"types\[0, 0\] is 99"):
        trainer.model.loss(dataclasses.replace(batch, types=torch.full_like(batch.types, 99)))
    batch.types[0, 1:] = 97
    with pytest.raises(ValueError, match=r"types\[0, 1\] is 97"):
        trainer.model.loss(batch)


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin"])
@pytest.mark.parametrize("slots", [7, 168])
def test_the_calendar_is_that_of_the_host(zone, slots):
    rng = np.random.default_rng(0)
    pace = rng.uniform(0.05, 2, slots)
    calendar = Calendar(pace=list(pace / pace.mean()), wall=WallClock(zone=zone, unit_seconds=3600))
    whole_hours = 464_000.0 + np.arange(9000)  # a year, with both changes of the clocks
    times = np.concatenate([whole_hours, rng.uniform(-1e5, 6e5, 999), [np.inf, -np.inf, np.nan]])
    for convert in (calendar.to_model, calendar.to_real, calendar.log_pace):
        found = convert(torch.tensor(times, device=DEVICE))
        np.testing.assert_allclose(found.cpu(), convert(times), rtol=0, atol=1e-8)
