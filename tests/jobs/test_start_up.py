"""A command loads only what it needs."""

import pytest

import python_models as jobs
import tppkernels as tk
from tests.helpers import run_python

RUN = """
import sys
from python_models.cli.main import app, main

def run(*words, status=0):
    sys.argv = ["tppkernels", *words]
    try:
        main()
    except SystemExit as stop:
        assert (stop.code or 0) == status, words
"""


def loaded_by(code, **options):
    """What the code printed, and the modules that it left loaded."""
    printed = run_python(f"{RUN}{code}\nprint(*sys.modules)", **options).stdout
    *lines, modules = printed.splitlines()
    return lines, set(modules.split())


def test_help_and_usage_errors_load_no_numerical_library():
    lines, modules = loaded_by("""
run("--version")
run("--help")
for command in app.registered_commands:
    run(command.callback.__name__, "--help")
run("fit", status=2)
run("fit", "log.csv", "--epochs", "many", status=2)
run("no-such-command", status=2)
""")
    assert lines[0] == f"tppkernels {tk.__version__}"
    assert not modules & {"torch", "numpy", "pandas", "pyarrow", "scipy", "matplotlib"}


def test_a_plain_fit_and_forecast_load_no_plots_or_statistics(tmp_path):
    code = """
run("simulate", "--sequences", "20", "--events", "6", "--out", "log.csv")
run("fit", "log.csv", "--epochs", "1")
run("forecast", "run", "--events", "1", "--samples", "2", "--out", "next.csv")
"""
    _, modules = loaded_by(code, cwd=tmp_path)
    assert not modules & {"scipy.stats", "scipy.optimize", "matplotlib", "huggingface_hub"}


def test_without_optuna_tune_names_the_command_that_installs_it(tmp_path):
    code = 'sys.modules["optuna"] = None\nrun("tune", "log.csv", status=1)'
    shown = run_python(RUN + code, cwd=tmp_path).stderr
    assert "pip install optuna" in shown
    assert 'pip install ".[tune]"' in shown


def test_a_dotted_name_needs_no_import_of_its_own():
    code = "import python_models\nprint(python_models.training.run.Manifest, python_models.model.Model)"
    assert run_python(code).stdout.count("<class") == 2


def test_every_public_name_loads():
    assert [getattr(jobs, name).__name__ for name in jobs.__all__] == jobs.__all__
    assert set(jobs.__all__) <= set(dir(jobs))
    with pytest.raises(AttributeError, match="fitt"):
        jobs.fitt  # noqa: B018
