"""A backtest tests what is deployed, and says how its total fared."""

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.data.sequences import Sequences
from python_models.evaluation import rules
from python_models.evaluation.verdict import shown_cut
from python_models.jobs.reader import RunReader
from tests.models import logs
from tests.pace import shops
from tests.pace.shops import before, count_between, date
from tests.pace.test_level import doubling

SETTINGS = logs.small(epochs=2, least_steps=4)


def test_a_final_fit_gives_the_backtests_forecasts(tmp_path):
    log = shops.shop(doubling, customers=60, rate=0.1)
    asked = {"window": "60d", "samples": 16}
    jobs.backtest(
        log, end_time=date(360), settings=SETTINGS, rows_out=tmp_path / "rows.csv", **asked
    )
    rows = pd.read_csv(tmp_path / "rows.csv").set_index("customer")
    run = shops.fit(log, 300, "hawkes-attention", settings=SETTINGS)
    expected = run.expect(**asked).set_index("customer")["expected"]
    assert rows["expected"].tolist() == pytest.approx(expected[rows.index].tolist(), rel=1e-6)
    later = log[log["time"] >= date(300)]["customer"].value_counts()
    assert rows["true"].tolist() == later.reindex(rows.index, fill_value=0).tolist()


def test_a_final_run_is_scored_only_on_data_that_it_has_not_seen(tmp_path):
    log = shops.shop(customers=40)
    run = shops.fit(log, 300)
    with pytest.raises(jobs.InputError, match="A `final` run needs later or other `data`"):
        run.evaluate(part="valid")
    assert run.evaluate(log, end_time=date(360))["events"] == count_between(log, 300, 360)


def test_a_final_fit_joins_a_folders_splits(tmp_path):
    log = jobs.simulate(sequences=40, until=20)
    (tmp_path / "data").mkdir()
    ids = log.iloc[:, 0].astype("category").cat.codes
    for name, rows in log.groupby(np.where(ids < 25, "train", "test")):
        rows.to_csv(tmp_path / f"data/{name}.csv", index=False)
    run = jobs.fit(tmp_path / "data", tmp_path / "run", model="hawkes", final=True)
    assert RunReader.of(run).read().learned_from().count == len(log) - 40
    with pytest.raises(jobs.InputError, match="trained on all that there is"):
        jobs.evaluate(tmp_path / "run")


def test_a_final_fit_that_is_cut_short_in_its_second_training_resumes(tmp_path, monkeypatch):
    log = shops.shop(customers=40)
    whole = jobs.fit(log, settings=SETTINGS, final=True)
    with monkeypatch.context() as patch:
        patch.setattr("python_models.jobs.training.trained_again", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            jobs.fit(log, tmp_path / "run", settings=SETTINGS, final=True)
    jobs.fit(log, tmp_path / "run", resume=True)
    torch.testing.assert_close(
        jobs.load_run(tmp_path / "run").model.state_dict(), whole.model.state_dict()
    )


def test_a_final_fit_takes_no_split():
    with pytest.raises(jobs.InputError, match="`final=True` takes no `split`"):
        jobs.fit(shops.shop(customers=30), final=True, split=[0.8, 0.1, 0.1])


def test_the_verdict_begins_with_a_total_that_is_off():
    log = shops.shop(doubling)
    result = jobs.backtest(log, window="60d", model="repeat-buying", drift="off", samples=32)
    shortfall = 1 - result["total"] / result["true_total"]
    assert shortfall > 0.4
    assert result["verdict"].startswith(f"The model's total is off: {shortfall:.0%} too low")
    assert (
        f"outside its 80% interval of {result['total_low']:,} to {result['total_high']:,}"
        in result["verdict"]
    )


@pytest.fixture(scope="module")
def with_newcomers(tmp_path_factory):
    log = shops.shop(customers=50, days=120, new_a_day=20)
    folder = tmp_path_factory.mktemp("backtest")
    outs = {"out": folder / "page.html", "rows_out": folder / "rows.csv"}
    result = jobs.backtest(
        log, window="20d", end_time=date(120), model="repeat-buying", samples=32, **outs
    )
    return log, result, pd.read_csv(folder / "rows.csv"), (folder / "page.html").read_text()


def test_the_events_of_new_sequences_are_counted_and_forecast(with_newcomers):
    log, result, _, _ = with_newcomers
    assert result["true_new_total"] == (~log["customer"].isin(before(log, 100)["customer"])).sum()
    assert result["new_total"] == pytest.approx(20 * 20 + 20 * 0.05 * 20**2 / 2, rel=0.08)


def test_auc_is_the_share_of_pairs_in_the_right_order(with_newcomers):
    _, result, rows, _ = with_newcomers
    differences = np.subtract.outer(
        *(rows["chance"][x].to_numpy() for x in (rows["true"] > 0, rows["true"] == 0))
    )
    assert result["auc"] == pytest.approx((np.sign(differences).mean() + 1) / 2)


def test_the_last_window_repeats_itself(with_newcomers):
    log, result, _, _ = with_newcomers
    assert result["baselines"]["last_window"]["total"] == count_between(log, 80, 100)


def test_the_page_has_plain_headings(with_newcomers):
    *_, page = with_newcomers
    assert "<th>Intervals that held</th>" in page
    assert "claimed_coverage" not in page
    assert "<td>2023-04-12</td>" in page
    assert shown_cut("47.999954338884") == "48"


def test_the_pareto_rule_foresees_its_own_process():
    log = logs.repeat_buyers(4000, lifetime=(1, 150))
    days = shops.days_of(log["time"])
    by_id = days[days < 200].groupby(log["id"])
    times = [x.to_numpy() for _, x in by_id]
    spans = Sequences.from_lists(
        times, [np.zeros(len(x)) for x in times], ends=np.full(len(times), 200.0)
    )
    answer = rules.pareto_nbd(rules.Past.of(spans, with_amounts=False), 0.8)(
        np.full(len(times), 100.0)
    )
    true = (days >= 200).groupby(log["id"]).sum().to_numpy()
    for group in np.array_split(answer.expected.argsort(), [3000, 3600]):
        assert answer.expected[group].mean() == pytest.approx(true[group].mean(), rel=0.08)
        chances = answer.chance[group]
        error = np.sqrt((chances * (1 - chances)).sum())
        assert chances.sum() == pytest.approx((true[group] > 0).sum(), abs=3 * error)
