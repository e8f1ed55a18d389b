"""The API reference is whole: it has every public name, each with its arguments and an example."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tppkernels as tk
from python_models import registry
from tppkernels import models

PAGES = sorted((Path(__file__).parents[1] / "docs" / "api").glob("*.md"))
ENTRY = re.compile(r"^::: (\S+)(?:\n +options:\n +members: \[([^\]]*)\])?", re.MULTILINE)
# What docs/api/index.md says that every example has imported.
IMPORTS = {"np": np, "pd": pd, "torch": torch, "tk": tk, "models": models}


def documented_paths():
    for page in PAGES:
        for path, members in ENTRY.findall(page.read_text()):
            yield path
            yield from (f"{path}.{member}" for member in re.findall(r"\w+", members))


PATHS = list(documented_paths())
CALLABLE_PATHS = [path for path in PATHS if callable(pkgutil.resolve_name(path))]


def is_error_class(thing):
    return inspect.isclass(thing) and issubclass(thing, BaseException)


def argument_names(thing):
    if is_error_class(thing):
        return []
    return [name for name in inspect.signature(thing).parameters if name not in ("self", "cls")]


def described_names(docstring):
    """The names that open an item under Args or Attributes."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: +.*\n?)+)", docstring, re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", "".join(sections), re.MULTILINE)


@pytest.mark.parametrize("module", [tk, tk.intensity, models], ids=lambda module: module.__name__)
def test_the_reference_has_every_public_name(module):
    documented = [pkgutil.resolve_name(path) for path in PATHS]
    public = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    assert [name for name in public if getattr(module, name) not in documented] == []


@pytest.mark.parametrize("path", CALLABLE_PATHS)
def test_every_argument_is_described(path):
    thing = pkgutil.resolve_name(path)
    described = described_names(inspect.getdoc(thing) or "")
    assert [name for name in argument_names(thing) if name not in described] == []


@pytest.mark.parametrize("path", CALLABLE_PATHS)
def test_the_example_gives_what_it_shows(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)  # as users run it
    monkeypatch.setattr(registry, "MODELS", dict(registry.MODELS))
    docstring = inspect.getdoc(pkgutil.resolve_name(path)) or ""
    example = doctest.DocTestParser().get_doctest(docstring, dict(IMPORTS), path, None, None)
    assert example.examples, "there is no example"
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
