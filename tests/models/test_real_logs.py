"""From a table to a forecast, on logs whose truth is known, for each kind of law."""

import pytest

from tests.models import logs
from tests.models.cases import KINDS_THAT_HEED_SILENCE, skip_without_network
from tests.models.logs import BRIEF, DAY, draw, fit


@pytest.mark.parametrize("model", KINDS_THAT_HEED_SILENCE)
def test_stayers_stay_and_leavers_leave(model):
    log = logs.stayers_and_leavers(240)
    drawn = draw(fit(log, model, epochs=5, **BRIEF), log, window=90 * DAY, samples=4)
    left = drawn["id"].str[1:].astype(int) % 2 == 1
    assert (~left).sum() / 120 / 4 == pytest.approx(9, abs=1)
    assert left.sum() / 120 / 4 < 0.3
    assert drawn["time"].min() >= log["time"].max()


@pytest.mark.parametrize("model", KINDS_THAT_HEED_SILENCE)
def test_closed_cases_stay_closed(model):
    skip_without_network(model)  # whose endings do not depend on the type
    log = logs.cases(300)
    forecast = draw(fit(log, model, epochs=6, **BRIEF), log, events=1, raw=False, samples=32)
    chances = forecast.set_index("id")["chance"].groupby(log.groupby("id")["type"].last()).mean()
    # An excitation cannot promise exactly one event, so at its maximum `hawkes` may draw none.
    least = 0.75 if model == "hawkes" else 0.9
    assert chances["close"] < 0.02
    assert chances["open"] > least
    assert chances["work"] > 0.9


@pytest.mark.parametrize("model", KINDS_THAT_HEED_SILENCE)
def test_many_short_sequences_do_not_bias_the_rate(model):
    log = logs.short_and_long()
    drawn = draw(fit(log, model, epochs=2), log, window=2 * DAY, samples=2)
    assert len(drawn) / log["id"].nunique() / 2 / 2 == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("size", [1, 256])
def test_the_rate_does_not_depend_on_the_batch_size(size):
    log = logs.short_and_long()
    run = fit(log, "rmtpp", batch_size=size, least_steps=1)
    drawn = draw(run, log, window=2 * DAY, samples=2)
    assert len(drawn) / log["id"].nunique() / 2 / 2 == pytest.approx(1, abs=0.1)
