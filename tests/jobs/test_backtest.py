import base64
import html
import json
import re

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.data.durations import read_duration
from python_models.data.events.holdout import WholeLog
from python_models.data.options import ReadOptions
from python_models.evaluation.backtest import MODEL, Fold
from python_models.evaluation.rules import RULES, Answer, Past
from python_models.evaluation.verdict import verdict
from tests.models import logs

QUICK = {"epochs": 2, "samples": 32, "settings": {"d_model": 16}}
KEYS = {"now", "sequences", "true_total", "total", "count_rmse", "count_correlation", "brier"}


def rules_on(source, window, **read):
    log = WholeLog.read(source, ReadOptions(**read))
    [holdout] = log.holdouts(read_duration(window, log.data.time_style), 1)
    past, hidden = log.past(holdout), log.hidden(holdout, is_last=True)
    known, count = Past.of(past.sequences, past.has_amounts), len(past.sequences)
    answers = {name: rule(known, 0.8)(hidden.lengths) for name, rule in RULES.items()}
    amounts = None if hidden.amounts is None else np.bincount(hidden.owners, hidden.amounts, count)
    counts = np.bincount(hidden.owners, minlength=count)
    return Fold(past.observed_until(), counts, amounts, answers, 0.8, drawn_totals=np.zeros(1))


def test_the_rules_have_their_known_figures_on_cdnow(shared):
    fold = rules_on(shared / "data/logs/cdnow.csv", "273d", amount="amount")
    own, pooled, bg_nbd, _, pareto_nbd = map(fold.scores, RULES)
    assert pareto_nbd["count_rmse"] == pytest.approx(1.603, abs=0.002)
    assert (own["sequences"], own["true_total"], own["now"][:10]) == (2357, 1882, "1997-10-01")
    assert own["true_amount_total"] == pytest.approx(70_976, abs=1)
    assert [x["total"] for x in (own, pooled, bg_nbd)] == pytest.approx([2930, 2929, 1653], abs=1)
    errors = [x["count_rmse"] for x in (own, pooled, bg_nbd)]
    assert errors == pytest.approx([2.212, 2.104, 1.608], abs=1e-3)
    assert bg_nbd["count_correlation"] == pytest.approx(0.626, abs=1e-3)
    assert bg_nbd["amount_rmse"] == pytest.approx(72.3, abs=0.05)


def test_bg_nbd_is_calibrated_on_its_own_customers():
    fold = rules_on(logs.repeat_buyers(8000, leaving=(1, 6)), "100d")
    scores, answer = fold.scores("bg_nbd"), fold.answers["bg_nbd"]
    assert scores["total"] == pytest.approx(scores["true_total"], rel=0.04)
    assert answer.chance.mean() == pytest.approx((fold.counts > 0).mean(), abs=0.012)
    assert scores["coverage"] == pytest.approx(scores["claimed_coverage"], abs=0.01)
    assert answer.inside.min() >= 0.8
    assert scores["brier"] == pytest.approx((answer.chance * (1 - answer.chance)).mean(), rel=0.06)


@pytest.mark.parametrize("step", [1, 0.1, 0.7])
@pytest.mark.parametrize("repeats", [1, 2], ids=["exact times", "ticks"])
def test_each_window_of_two_steps_holds_two_steps_of_events(step, repeats):
    times = np.repeat(np.round(step * np.arange(13), 1), repeats)
    table = pd.DataFrame({"id": np.repeat(range(20), len(times)), "time": np.tile(times, 20)})
    log = WholeLog.read(table, ReadOptions())
    holdouts = log.holdouts(read_duration(2 * step, log.data.time_style), 4)
    for fold, holdout in enumerate(holdouts):
        hidden = log.hidden(holdout, is_last=fold == 3)
        assert len(hidden.owners) == 20 * 2 * repeats
        assert len(log.past(holdout).sequences.times) == 20 * (5 + 2 * fold) * repeats


def test_the_model_wins_where_types_tell_more_than_counts(cli, tmp_path):
    name = "<b>$x^{$.csv"
    log = logs.cases(1200)
    log.to_csv(tmp_path / name, index=False)
    page = tmp_path / "page.html"
    config = tmp_path / "small.json"
    config.write_text(json.dumps(logs.small(epochs=3)))
    words = "--window", "10d", "--folds", 2, "--config", config, "--samples", 32, "--out", page
    result = cli("backtest", tmp_path / name, *words, "--json")
    assert result["winner"] == "model"
    assert re.search(r"The model won: [^:]*, a clear lead\.", result["verdict"])
    assert all(set(scores) >= KEYS for scores in (result, *result["baselines"].values()))
    for fold in result["folds"]:
        cut = pd.Timestamp(fold["now"])
        begun = log[log["id"].isin(log[log["time"] < cut]["id"])]
        hidden = begun["time"].between(cut, cut + pd.Timedelta(days=10)).sum()
        assert (fold["sequences"], fold["true_total"]) == (begun["id"].nunique(), hidden)
    assert result["total"] == pytest.approx(result["true_total"], rel=0.2)
    text = page.read_text()
    assert html.escape(result["verdict"]) in text
    assert "<b>" not in text
    plots = [base64.b64decode(x).decode() for x in re.findall(r"base64,([^\"]+)", text)]
    assert "events since the cut" in plots[0]
    assert "forecast chance" in plots[1]


def test_the_model_learns_from_all_that_comes_before_the_cut():
    """The last 15 of those 100 events, which validation takes, come at a tenth of the pace."""
    times = np.append(np.arange(85.0), 84 + 10 * np.arange(1, 26)) + 0.123
    steady = {"decay": 100, "endings": False}  # an excitation fades before the next event
    log = pd.DataFrame({"time": times})
    result = jobs.backtest(log, model="hawkes", settings=steady, window=100, samples=8, drift="off")
    assert result["true_total"] == 10
    assert result["total"] == pytest.approx(100 * 99 / 234, rel=1e-3)  # 100 without those 15


def test_the_hidden_part_changes_no_forecast():
    log = logs.shop(90, 200).assign(type="order")
    other = log.copy()
    hidden = other["time"] > log["time"].max() - pd.Timedelta(days=49)
    other.loc[hidden, ["plan", "price", "type"]] = "a new plan", 1e6, "a new type"
    other.loc[hidden, "customer"] -= 45
    read = {"window": "50d", "amount": "price", "features": "plan", **QUICK}
    first, second = jobs.backtest(log, **read), jobs.backtest(other, **read)
    # Moved events that belong to no known customer are not scored.
    unknown = (other["customer"] < 0).sum()
    assert first["true_total"] - second["true_total"] == unknown
    for key in ("total", "amount_total"):
        assert first[key] == second[key]
        assert first["baselines"]["bg_nbd"][key] == second["baselines"]["bg_nbd"][key]


@pytest.mark.parametrize(
    ("times", "folds", "window"),
    [
        ([10, 40, 110], 1, 20),
        (["2024-01-01", "2024-02-01", "2024-04-09"], 2, "10d"),
        (["2024-01-01 00:00:00", "2024-01-01 00:10:01", "2024-01-01 01:00:00"], 1, 720),
    ],
)
def test_a_fifth_is_hidden_by_default(times, folds, window):
    log = WholeLog.read(pd.DataFrame({"time": times}), ReadOptions())
    assert log.usual_window(folds) == window


def test_one_sequence_of_plain_numbers(cli, tmp_path):
    times = logs.poisson(np.random.default_rng(0), 5, 0, 300)
    pd.DataFrame({"time": times}).to_csv(tmp_path / "log.csv", index=False)
    shown = cli(
        "backtest", tmp_path / "log.csv", "--window", 20, "--model", "hawkes", "--epochs", 5
    )
    *_, model, own, _, bg_nbd, _, _, sentence = shown.splitlines()
    totals = [float(line.split()[1]) for line in (model, own, bg_nbd)]
    assert totals == pytest.approx([100] * 3, rel=0.15)
    assert re.fullmatch(
        r"The .* won: .* may be luck\. The model's total .* inside its .*\.", sentence
    )


@pytest.mark.parametrize(
    ("model", "total", "sentence"),
    [
        (
            0.1,
            "2.0",
            "The model won: its count RMSE is 0.1, against 0.5 for the best simple rule, bg_nbd",
        ),
        (0.7, "14", "The simple rule bg_nbd won: its count RMSE is 0.5, against 0.7 for the model"),
    ],
)
def test_the_verdict_names_the_winner(model, total, sentence):
    errors = dict.fromkeys(RULES, 2) | {MODEL: model, "bg_nbd": 0.5}
    answers = {name: Answer(*[np.full(20, error)] * 5) for name, error in errors.items()}
    fold = Fold("", np.zeros(20), None, answers, 0.8, drawn_totals=np.arange(5.0))
    of_total = f"The model's total is too high, at {total} events for a true 0"
    interval = "which lies inside its 80% interval of 0 to 4"
    assert verdict(fold, []) == f"{sentence}, a clear lead. {of_total}, {interval}."


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"window": "9y"}, "`window` hides all of the log"),
        ({"window": "50d", "folds": 9}, "`window` times `folds` hides all"),
        ({"window": "5d", "folds": 0}, "`folds` must be"),
        ({"window": "5d", "end_time": "own"}, "needs an end of observation"),
        ({"window": "5d", "split": "0.5,0.2,0.3"}, "no `split`"),
        ({"window": "5d", "model": "hawkes-series"}, "for event models"),
        ({"window": "5d", "out": "scores.csv"}, "must end in .html"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(jobs.InputError, match=message):
        jobs.backtest(logs.cases(30), **asked)


def test_too_little_before_the_cut():
    with pytest.raises(jobs.InputError, match=r"too little is left.*shorter `window`"):
        jobs.backtest(pd.DataFrame({"time": [0, 8, 9, 10]}), window=5)
