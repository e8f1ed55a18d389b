"""Imports go one way. Those inside functions count too."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may import only from itself and from those before it.
LEVELS = [
    "tppkernels.ops.runtime",
    "tppkernels.ops.triton_loops.hardware",
    "tppkernels.ops.triton_loops.programs",
    "tppkernels.ops.lag_table",
    "tppkernels.ops.triton_loops.tiles",
    "tppkernels.ops.timeline",
    "tppkernels.ops.attention",
    "tppkernels.ops",
    "tppkernels.layers",
    "tppkernels.diagnostics",
    "tppkernels",
    "python_models",
]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported_by(path, modules):
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {name if name in modules else node.module for name in names}
    return found & modules


@pytest.fixture(scope="module")
def imports():
    packages = (ROOT / "tppkernels", ROOT / "python_models")
    paths = {module_name(path): path for package in packages for path in package.rglob("*.py")}
    graph = {name: imported_by(path, set(paths)) for name, path in paths.items()}
    graph["tppkernels.models"] = set()  # the one exception, which loads its names on first use
    return graph


def level(module):
    return next(n for n, name in enumerate(LEVELS) if f"{module}.".startswith(f"{name}."))


def test_there_is_no_cycle(imports):
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 100


def test_no_module_imports_from_above(imports):
    upward = [(a, b) for a, imported in imports.items() for b in imported if level(b) > level(a)]
    assert upward == []
