"""The examples, and the Python in the manual, run as written."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("drop_in_layer", 0.9, 1),
        ("sample_easy_tpp", 0.05, 5),
        ("score_forecasts", 2.375, 2.375),
        ("new_model", 0.02, 1),
    ],
)
def test_example(name, low, high, capsys, monkeypatch):
    if name == "sample_easy_tpp":
        pytest.importorskip("easy_tpp")
    monkeypatch.setattr("python_models.registry.MODELS", {})
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert low <= float(capsys.readouterr().out.split()[-1]) <= high


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert len(names) > 2


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(
            r"\]\((?!http)([^)#]+)", re.sub(r"(?s)```.*?```", "", page.read_text())
        ):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
