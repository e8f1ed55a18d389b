import base64
import html.parser
import re
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pytest

import python_models as jobs
from python_models.registry import model_class
from python_models.reporting import page as pages
from tests.jobs.conftest import NAMES
from tests.models.cases import EVENT_MODELS


def test_info_and_inspect(cli, log):
    assert cli("info", "--json")["backends"]["cpu"] == {"available": True, "reason": None}
    found = cli("inspect", log, "--time-unit", "hours", "--json")
    assert (found["sequences"], found["events"], found["types"], found["time_unit"]) == (
        40,
        600,
        3,
        "hours",
    )
    shown = cli("inspect", log)
    assert "$x^{$ [red]\\x1b[2J" in shown
    assert "\x1b" not in shown
    assert "id column: 'patient'" in shown


def test_evaluate(cli, run):
    scores = cli("evaluate", run, "--horizon", 4, "--samples", 8, "--json")
    assert scores["events"] == 6 * 14
    assert scores["histories"] == 6
    assert scores["otd"] > 0
    assert list(scores["baselines"]) == [
        "constant",
        "markov",
        "repeat",
        "nothing",
        "sampled_markov",
        "resampled_past",
    ]
    assert all(set(other) <= set(scores) for other in scores["baselines"].values())
    window = cli("evaluate", run, "--horizon", 4, "--window", 7200, "--samples", 8, "--json")
    assert window["baselines"]["nothing"]["count_mae"] > 0
    assert "gap_rmse" not in window
    assert re.search(r"log_likelihood +-\d", cli("evaluate", run))


def test_taxi_and_the_published_trivial_figures(shared, tmp_path):
    run = jobs.fit(shared / "data/events/taxi", tmp_path, epochs=2)
    scores = jobs.evaluate(run, horizon=20, samples=16)
    markov = [
        scores["baselines"]["markov"][key]
        for key in ("log_likelihood", "rmse", "accuracy", "otd", "otd_trimmed")
    ]
    assert markov == pytest.approx([0.244, 0.287, 0.905, 17.00, 15.73], rel=2e-3)
    assert scores["baselines"]["repeat"]["otd"] == pytest.approx(22.19, abs=0.01)
    assert scores["events"] == 14_420
    assert scores["log_likelihood"] > 0.38
    assert scores["otd"] < 18


def test_forecasts_come_back_in_the_users_terms(cli, run, log, tmp_path):
    history = pd.read_csv(log, parse_dates=["when"]).groupby("patient").head(3)
    history.to_csv(tmp_path / "past.csv", index=False)
    asked = ["--events", 5, "--samples", 16, "--now", "own", "--out", tmp_path / "f.parquet"]
    cli("forecast", run, tmp_path / "past.csv", *asked)
    found = pd.read_parquet(tmp_path / "f.parquet")
    assert list(found.columns[:6]) == [
        "patient",
        "step",
        "when",
        "activity",
        "time_low",
        "time_high",
    ]
    assert found.groupby("patient").size().eq(5).all()
    assert set(found["activity"]) <= set(NAMES.values())
    assert (
        found.groupby("patient")["when"].min() >= history.groupby("patient")["when"].max()
    ).all()
    assert found.filter(like="p(").sum(axis=1).to_numpy() == pytest.approx(1)
    assert (found["time_low"] <= found["time_high"]).all()
    assert str(found["when"][0]).endswith("+02:00")
    raw = jobs.forecast(run, history[:10], until="2024-01-05", raw=True, samples=3)
    assert set(raw["sample"]) == {1, 2, 3}
    assert raw["when"].max() <= pd.Timestamp("2024-01-05", tz="+02:00")
    assert len(jobs.forecast(run, history.groupby("patient").head(1), events=1, samples=2)) == 40
    with pytest.warns(jobs.Notice, match="does not know"):
        assert (
            len(jobs.forecast(run, history[:3].assign(activity=["new", "=1+1", "new"]), events=2))
            == 2
        )


def test_exported_names_are_no_formulas(cli, run, tmp_path):
    for name in ("s.csv", "s.xlsx"):
        cli("simulate", run, "--sequences", 9, "--events", 9, "--out", tmp_path / name)
    assert "'=1+1" in set(pd.read_csv(tmp_path / "s.csv")["type"])
    assert {
        cell.data_type for row in openpyxl.load_workbook(tmp_path / "s.xlsx").active for cell in row
    } == {"s", "n"}
    assert "--overwrite" in cli("simulate", "--out", tmp_path / "s.csv", fails=True)


@pytest.fixture(scope="module")
def image_once():
    """Every model builds its figures. To render one takes far longer, so each kind is done once."""
    render, images = pages.image, {}

    def image(figure, title):
        if title not in images:
            images[title] = render(figure, title)
        return images[title]

    return image


@pytest.mark.parametrize("model", EVENT_MODELS)
def test_every_model_fits_forecasts_and_reports(model, cli, log, tmp_path, image_once, monkeypatch):
    monkeypatch.setattr(pages, "image", image_once)
    cli("fit", log, "--out", tmp_path, "--model", model, "--epochs", 1, "--set", "least_steps=2")
    asked = {"window": 3600.0, "now": "own", "samples": 2, "raw": True, "max_events": 30}
    history = pd.read_csv(log, parse_dates=["when"]).groupby("patient").head(3)
    drawn = jobs.forecast(tmp_path, history, **asked)
    waits = drawn["when"] - drawn["patient"].map(history.groupby("patient")["when"].max())
    assert waits.dt.total_seconds().between(0, 3600).all()
    assert set(drawn["activity"]) == set(NAMES.values())
    cli("report", tmp_path)
    page, tags, texts = (tmp_path / "report.html").read_text(), set(), []
    parser = html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(page)
    assert not tags & {"script", "link", "a"}
    assert NAMES["0"] in texts
    assert "http" not in page.replace("http-equiv", "")
    images = [
        ElementTree.fromstring(base64.b64decode(x)) for x in re.findall(r'base64,([^"]+)', page)
    ]
    assert len(images) >= 2
    assert any("$x^{$" in "".join(image.itertext()) for image in images)
    if reason := model_class(model).unavailable.get("log_likelihood"):
        asked = "evaluate", tmp_path, "--metric", "log_likelihood"
        for shown in (cli("evaluate", tmp_path), cli(*asked, fails=True)):
            assert reason in " ".join(shown.split())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit LOG --out NEW --set d_modle=8", "unknown setting 'd_modle'. Did you mean 'd_model'?"),
        ("fit LOG --out NEW --set layers=0", "layers=0"),
        ("fit LOG --out NEW --set heads=5", "a multiple of heads=5"),
        ("fit LOG --out NEW --model hawks", "unknown model 'hawks'"),
        ("fit LOG --out NEW --model hawkes --amount dose", "no use of --amount"),
        ("fit LOG --out NEW --lookback 5", "is for series"),
        ("fit LOG --out NEW --device cuda:99", "--device cuda:99 cannot be used"),
        ("fit LOG --out NEW --type-column kind", "no column 'kind'"),
        ("fit NEW --out NEW", "no such file"),
        ("fit LOG --out RUN", "already holds a run"),
        ("fit LOG --out RUN --resume --epochs 9", "its epochs was 2"),
        ("evaluate NEW", "is not a run"),
        ("evaluate RUN --horizon 99", "no sequence has that many"),
        ("evaluate RUN --horizon 0", "--horizon must be"),
        ("evaluate RUN --samples 5", "need --horizon"),
        ("evaluate RUN --metric mse", "no metric 'mse'"),
        ("evaluate RUN --horizon 2 --set layers=1", "not a sampling setting"),
        ("forecast RUN LOG --out NEW.csv", "one of --events"),
        ("forecast RUN LOG --out NEW.csv --until 2020-01-01", "not after the last event"),
        ("forecast RUN LOG --out NEW.doc --events 1", "must end in"),
        ("simulate --out NEW.csv --set base=[1]", "jump must be square"),
    ],
)
def test_mistakes_get_a_message(words, message, cli, log, run, tmp_path):
    words = (
        words.replace("LOG", str(log))
        .replace("RUN", str(run))
        .replace("NEW", str(tmp_path / "new"))
    )
    assert message in cli(*words.split(), fails=True)
    assert not list(tmp_path.iterdir())


def test_compare(cli, log, run, tmp_path):
    for model in ("hawkes", "rmtpp", "iftpp"):
        cli(
            "fit",
            log,
            "--out",
            tmp_path / "runs" / model,
            "--model",
            model,
            "--epochs",
            1,
            "--set",
            "least_steps=2",
            "--seeds",
            "0,1,2",
        )
    result = cli("compare", tmp_path / "runs", "--plot", tmp_path / "cd.png", "--json")
    assert [(row["model"], row["runs"]) for row in result["rows"]][2:] == [
        ("rmtpp", 3),
        ("constant", 0),
        ("markov", 0),
    ]
    own = pd.Series(
        [jobs.evaluate(folder)["rmse"] for folder in (tmp_path / "runs/hawkes").iterdir()]
    )
    assert result["rows"][0]["rmse"] == pytest.approx({"mean": own.mean(), "std": own.std()})
    assert len(result["paired"]) == 3
    assert (tmp_path / "cd.png").read_bytes().startswith(b"\x89PNG")
    assert "| log.csv | hawkes | 3 |" in cli("compare", tmp_path / "runs", "--markdown")
    assert "differ in the data" in cli("compare", tmp_path / "runs", run, fails=True)


def test_significance_against_known_values():
    from python_models.evaluation import significance

    result = significance.friedman(
        {"a": [3] * 10, "b": [2] * 10, "c": [1] * 10}, higher_is_better=True
    )
    assert result["ranks"] == {"a": 1, "b": 2, "c": 3}
    assert result["statistic"] == pytest.approx(20)
    assert result["critical_difference"] == pytest.approx(
        2.343 * 0.2**0.5, abs=1e-3
    )  # Demsar's q for 3
    # A difference of one in rank is 5 ** 0.5 standard errors.
    assert result["nemenyi"][0] == {"a": "a", "b": "b", "p": pytest.approx(0.0653, abs=1e-3)}
    found = significance.paired([2, 4, 6], [1, 2, 3])
    assert (found["t_test_p"], found["wilcoxon_p"]) == pytest.approx((1 - (6 / 7) ** 0.5, 0.25))
    assert significance.paired([1, 1], [1, 1])["t_test_p"] is None
