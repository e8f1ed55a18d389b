"""`effects`, on simulated trials whose ratios are known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import python_models as jobs
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.evaluation.effects import effects_table, usable_exposure
from python_models.evaluation.exposure import Exposure

QUICK = {
    "model": "rmtpp",
    "epochs": 1,
    "settings": {"least_steps": 1, "d_model": 4, "batch_size": 2048},
}
LIMITS = ["ratio", "low", "high"]


def trial(patients=400, seed=0):
    """Start-stop rows. The drug halves a rate that rises with time, and a year of age adds 2%.

    Older patients get the drug more often. Patients differ beyond both, and in their follow-up.
    """
    rng = np.random.default_rng(seed)
    ages = rng.integers(20, 80, patients)
    is_treated = rng.random(patients) < (ages - 10) / 120
    ends = rng.uniform(1, 3, patients)
    rates = rng.gamma(3, 1 / 3, patients) * 0.5**is_treated * 1.02 ** (ages - 50)
    ids = np.repeat(np.arange(patients), rng.poisson(rates * ends**2))
    events = pd.DataFrame(
        {"id": ids, "tstop": ends[ids] * rng.random(len(ids)) ** 0.5, "status": 1}
    )
    lasts = pd.DataFrame({"id": range(patients), "tstop": ends, "status": 0})
    rows = pd.concat([events, lasts]).sort_values(["id", "tstop"], ignore_index=True)
    return rows.assign(
        tstart=rows.groupby("id")["tstop"].shift(fill_value=0),
        arm=np.where(is_treated, "drug", "placebo")[rows["id"]],
        age=ages[rows["id"]],
    )


def effects_of(log, features, **read):
    """Without a fit, which `effects` has no use for."""
    data = load_events(log, ReadOptions(features=features, **read))
    table = effects_table(usable_exposure(data), data.features, 0.95)
    return table.set_index(table["value"].fillna(table["feature"]))[LIMITS]


def naive_fit(rows, columns):
    """The log ratios and their robust errors, from a matrix of who is at risk at each event."""
    x = rows[columns].to_numpy(float)
    is_event = rows["status"].to_numpy() == 1
    times = rows["tstop"].to_numpy()[is_event, None]
    at_risk = (rows["tstart"].to_numpy() < times) & (times <= rows["tstop"].to_numpy())

    def shares_and_excess(log_ratios):
        shares = at_risk * np.exp(x @ log_ratios)
        shares /= shares.sum(1, keepdims=True)
        return shares, x - (shares @ x)[:, None]

    def own_excess(log_ratios):
        return shares_and_excess(log_ratios)[1][np.arange(len(times)), is_event]

    best = optimize.root(lambda b: own_excess(b).sum(0), np.zeros(len(columns))).x
    shares, excess = shares_and_excess(best)
    scores = -np.einsum("er,erc->rc", shares, excess)
    scores[is_event] += own_excess(best)
    information = np.einsum("er,erc,erd->cd", shares, excess, excess)
    influences = pd.DataFrame(scores @ np.linalg.inv(information)).groupby(rows["id"].values).sum()
    return best, np.sqrt(np.square(influences).sum()).to_numpy()


@pytest.fixture(scope="module")
def trial_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("trial") / "trial.csv"
    trial(1500).to_csv(path, index=False)
    return jobs.fit(path, path.with_name("run"), features=["arm", "age"], **QUICK)


def test_the_true_ratios_are_found_despite_confounding(trial_run):
    table = trial_run.effects()
    assert list(table) == ["feature", "value", *LIMITS]
    assert table["feature"].tolist() == ["arm", "arm", "age"]
    assert table["value"].fillna("").tolist() == ["placebo", "drug", ""]
    assert table.loc[0, LIMITS].tolist() == [1, 1, 1]
    assert table["ratio"][1] == pytest.approx(0.5, rel=0.1)
    assert table["ratio"][2] == pytest.approx(1.02, abs=0.003)
    assert table.attrs["events"] == trial(1500)["status"].sum()


def test_the_command_takes_other_data_and_a_level(trial_run, cli, tmp_path):
    trial(200).to_csv(tmp_path / "new.csv", index=False)
    answer = cli("effects", trial_run.path, tmp_path / "new.csv", "--level", 0.5, "--json")
    half = answer["table"][1]
    wide = effects_of(trial(200), ["arm", "age"]).loc["drug"]
    assert answer["sequences"] == 200
    assert half["ratio"] == pytest.approx(wide["ratio"])
    widths = np.log([half["high"] / half["low"], wide["high"] / wide["low"]])
    assert widths[0] / widths[1] == pytest.approx(0.674 / 1.96, rel=0.02)
    assert "95% intervals" in cli("effects", trial_run.path, "--out", tmp_path / "out.jsonl")
    assert json.loads((tmp_path / "out.jsonl").read_text().splitlines()[2])["value"] is None


@pytest.mark.parametrize("is_dated", [False, True])
def test_it_is_the_naive_formula_with_ties_pauses_and_changing_features(is_dated):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(150), 6), "tstop": np.tile(range(1, 7), 150)})
    rows = rows.assign(
        tstart=rows["tstop"] - 1, dose=rng.random(900), ill=rng.integers(2, size=900)
    )
    rows["status"] = (rng.random(900) < 0.1 + 0.3 * rows["dose"] + 0.2 * rows["ill"]) * 1
    if is_dated:  # each begins on a day of its own
        began = pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["id"], "D")
        log = rows.assign(**{x: began + pd.to_timedelta(rows[x], "D") for x in ("tstart", "tstop")})
    else:
        log = rows = rows[(rows["tstart"] == 0) | (rng.random(900) < 0.7)]
    table = np.log(effects_of(log, ["dose", "ill"]))
    log_ratios, errors = naive_fit(rows, ["dose", "ill"])
    assert table["ratio"].tolist() == pytest.approx(log_ratios, rel=1e-4)
    margins = (table["high"] - table["ratio"]).tolist()
    assert margins == pytest.approx(1.96 * 1.02 * errors, rel=0.02)  # a little more, for 150


def test_the_interval_holds_the_truth_as_often_as_it_claims():
    patients, trials = 40, 150
    many = trial(trials * patients)
    data = load_events(many, ReadOptions(features=["arm", "age"]))
    exposure = Exposure.of(data)
    held = []
    for number in range(trials):
        one = exposure.keeping(exposure.owners // patients == number)
        table = effects_table(one, data.features, 0.9)
        truth = [0.5 if table["value"][0] == "placebo" else 2, 1.02]
        held.append((table["low"][1:] < truth) & (truth < table["high"][1:]))
    assert np.mean(held) == pytest.approx(0.9, abs=0.05)


def test_a_feature_acts_after_its_event_and_not_on_it():
    """Each event has a random mood. After a good one, the rate is 3 times that after a bad one."""
    rng = np.random.default_rng(0)
    is_good = rng.random((300, 60)) < 0.5
    waits = rng.exponential(np.where(is_good, 1 / 3, 1))
    times = waits.cumsum(1) - waits
    log = pd.DataFrame({"id": np.repeat(range(300), 60), "time": times.ravel()})
    log = log.assign(good=is_good.ravel() * 1).query("time < 10")
    assert effects_of(log, ["good"], end_time="10")["ratio"].item() == pytest.approx(3, rel=0.1)


def test_time_after_a_terminal_event_is_not_at_risk():
    rng = np.random.default_rng(0)
    is_frail = np.arange(3000) % 2
    deaths = rng.exponential(np.where(is_frail, 1 / 3, 1))
    cases = pd.DataFrame({"id": range(3000), "frail": is_frail})
    log = pd.concat([cases.assign(time=0, type="in"), cases.assign(time=deaths, type="died")])
    table = effects_of(log.query("time < 2"), ["frail"], terminal=["died"], end_time="2")
    assert table["ratio"].item() == pytest.approx(3, rel=0.1)


def test_events_of_one_day_do_not_tell_of_each_other():
    """Each day has a random count, and its row repeats that count as a feature."""
    counts = np.random.default_rng(0).poisson(2, 4000)
    days = pd.date_range("2024-01-01", periods=40)
    log = pd.DataFrame({"id": np.repeat(range(100), 40), "date": np.tile(days, 100)})
    log = log.assign(n=counts, busy=counts)
    table = effects_of(log, ["busy"], count_column="n")
    assert table["ratio"].item() == pytest.approx(1, abs=0.03)
    exposure = Exposure.of(load_events(log, ReadOptions(features=["busy"], count_column="n")))
    assert len(exposure.event_times) == counts.sum()  # the first day's too


def test_time_with_a_missing_feature_is_left_out_with_a_warning():
    rows = trial()
    is_known = rows["id"] % 4 > 0
    with pytest.warns(jobs.DataWarning, match=r"2\d\.\d% of the time watched.*'age'"):
        table = effects_of(rows.assign(age=rows["age"].where(is_known)), ["arm", "age"])
    assert np.allclose(table, effects_of(rows[is_known], ["arm", "age"]))


def test_constant_and_collinear_features_are_named_and_change_nothing():
    rows = trial().assign(months=lambda x: 12 * x["age"] + 3, site=7.1)
    with pytest.warns(jobs.DataWarning, match="no ratio for 'site', 'months'"):
        table = effects_of(rows, ["site", "arm", "age", "months"])
    assert table.loc[["site", "months"]].isna().all(axis=None)
    assert np.allclose(table.dropna(), effects_of(rows, ["arm", "age"]))


@pytest.mark.parametrize(("cured", "ratios"), [(30, [1, 0]), (500, [1, np.inf])])
def test_a_group_without_events_has_no_interval_and_spoils_no_other(cured, ratios):
    rows = trial().assign(group="ill")
    healthy = pd.DataFrame({"id": 1000 + np.arange(cured), "tstart": 0, "tstop": 2, "status": 0})
    with pytest.warns(jobs.DataWarning, match="'group' = .* is 0 or infinite"):
        table = effects_of(
            pd.concat([rows, healthy.assign(group="cured", age=40)]), ["group", "age"]
        )
    assert table["ratio"][:2].tolist() == ratios
    assert table.iloc[1][["low", "high"]].isna().all()
    assert np.allclose(table.loc["age"], effects_of(rows, ["age"]).loc["age"], rtol=1e-4)


def test_a_value_that_one_sequence_has_gets_no_interval():
    rows = trial()
    rows["site"] = np.where(rows["id"] == rows["id"].mode()[0], "small", "large")
    with pytest.warns(jobs.DataWarning, match="'site' = 'small' rests on fewer than 5"):
        table = effects_of(rows, ["site"])
    assert table.loc["small"].isna().tolist() == [False, True, True]


def test_a_unit_too_large_for_any_ratio_gets_a_warning():
    with pytest.warns(jobs.DataWarning, match="one more unit of 'aeons' is so much"):
        effects_of(trial().assign(aeons=lambda x: x["age"] / 1e9), ["aeons"])


def test_what_cannot_be_answered_is_refused():
    rows = trial(40)
    with pytest.raises(jobs.InputError, match="Fit it with `features`"):
        jobs.fit(rows, model="hawkes").effects()
    alone = pd.DataFrame({"time": np.arange(50.0), "size": np.arange(50) % 3})
    with pytest.raises(jobs.InputError, match="there are none whose `features` differ"):
        effects_of(alone, ["size"])
    with pytest.raises(jobs.InputError, match="'age' is missing for longest"):
        effects_of(rows.assign(age=rows["age"].where(rows["status"] == 0)), ["arm", "age"])
    in_order = pd.DataFrame({"id": range(200), "tstart": 0, "tstop": range(1, 201), "status": 1})
    with pytest.raises(jobs.InputError, match="do not settle: 'lifetime'"):
        effects_of(
            in_order.assign(lifetime=in_order["tstop"]),
            ["lifetime"],
            id_column="id",
            time_column="tstop",
            event_column="status",
        )
