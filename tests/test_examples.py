"""The examples, and the Python in the manual, run as written and print what the manual shows."""

import re
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

from python_models import registry

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
OTHER_PAGES_WITH_CODE = [
    page for page in PAGES if page not in TUTORIALS and "```python" in page.read_text()
]
# A block of Python, and the block of text that follows it at once, if there is one.
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?")


@pytest.fixture(autouse=True)
def in_a_scratch_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "MODELS", dict(registry.MODELS))


def assert_prints_alike(printed, shown):
    """The same words. Numbers may differ a little, as training does from one CPU to another."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    expected = [float(number) for number in NUMBER.findall(shown)]
    actual = [float(number) for number in NUMBER.findall(printed)]
    assert actual == pytest.approx(expected, rel=0.1, abs=0.025), printed


def run_page(page, capsys):
    """Runs its blocks in turn, and returns the names that they defined."""
    names = {"__name__": page.stem}
    for code, shown in BLOCK.findall(page.read_text()):
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            assert_prints_alike(printed, shown)
    return names


def run_tutorial(name, capsys, pytestconfig):
    page = ROOT / "docs" / "tutorials" / f"{name}.md"
    names = run_page(page, capsys)
    picture = Path(f"{name}.png")
    assert picture.read_bytes().startswith(b"\x89PNG")
    if pytestconfig.getoption("--keep-pictures"):
        shutil.copy(picture, page.parent)
    return names


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("drop_in_layer", 0.9, 1),
        ("sample_easy_tpp", 0.05, 5),
        ("score_forecasts", 2.375, 2.375),
        ("new_model", 0.02, 1),
    ],
)
def test_example(name, low, high, capsys):
    if name == "sample_easy_tpp":
        pytest.importorskip("easy_tpp")
    runpy.run_path(f"examples/{name}.py")
    assert low <= float(capsys.readouterr().out.split()[-1]) <= high


def test_the_example_log_is_the_simulated_one():
    runpy.run_path("examples/simulate_orders.py", run_name="__main__")
    assert Path("orders.csv").read_text() == Path("examples/orders.csv").read_text()


@pytest.mark.parametrize("page", OTHER_PAGES_WITH_CODE, ids=lambda page: page.name)
def test_manual(page, capsys):
    assert len(run_page(page, capsys)) > 3


def test_the_purchase_tutorial_brackets_the_true_future(capsys, pytestconfig):
    totals = run_tutorial("purchase-log", capsys, pytestconfig)["totals"]
    shop = runpy.run_path("examples/simulate_orders.py")
    days_after_export = (shop["all_orders"]()["date"] - shop["EXPORT"]) / pd.Timedelta(days=1)
    true_total = days_after_export.between(1, 90).sum()
    assert true_total == 227  # as the tutorial says
    assert totals["total_low"] <= true_total <= totals["total_high"]


def test_the_layers_tutorial_gains_on_its_control(capsys, pytestconfig):
    results = run_tutorial("layers", capsys, pytestconfig)["results"]
    assert results["Patched"][1] > results["Times as embeddings"][1] + 0.1


def test_the_new_model_tutorial_ranks_the_true_model_first(capsys, pytestconfig):
    ranked = run_tutorial("new-model", capsys, pytestconfig)["ranked"].index
    assert ranked[-1] == "hawkes"
    assert set(ranked[-3:-1]) == {"gru-steps", "gru-power"}


def test_links_lead_somewhere():
    for page in PAGES:
        prose = re.sub(r"(?s)```.*?```", "", page.read_text())
        for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
