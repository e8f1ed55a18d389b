"""Models and jobs on top of `tppkernels`. Each job is also a command of the same name.

A job loads on first use, and torch and pandas with it, so that the command line starts quickly.
"""

import importlib
import pkgutil
import sys
from typing import TYPE_CHECKING

from python_models.errors import DataWarning, InputError, Notice
from python_models.registry import register

__all__ = [
    "DataWarning",
    "InputError",
    "Notice",
    "Run",
    "Search",
    "backtest",
    "compare",
    "effects",
    "evaluate",
    "expect",
    "fit",
    "fit_seeds",
    "forecast",
    "inspect",
    "load_run",
    "plots",
    "predict",
    "register",
    "remaining",
    "report",
    "simulate",
    "totals",
    "tune",
]

if TYPE_CHECKING:
    from python_models.jobs.backtest import backtest
    from python_models.jobs.compare import compare
    from python_models.jobs.effects import effects
    from python_models.jobs.evaluate import evaluate
    from python_models.jobs.expect import expect
    from python_models.jobs.fit import fit, fit_seeds
    from python_models.jobs.forecast import forecast
    from python_models.jobs.inspect import inspect
    from python_models.jobs.predict import predict
    from python_models.jobs.remaining import remaining
    from python_models.jobs.report import plots, report
    from python_models.jobs.run import Run, load_run
    from python_models.jobs.search import Search
    from python_models.jobs.simulate import simulate
    from python_models.jobs.totals import totals
    from python_models.jobs.tune import tune
else:  # hidden from type checkers, which would otherwise accept any name
    # The file under jobs/ of each name that has no file of the same name.
    _FILE_OF = {
        "Run": "run",
        "Search": "search",
        "load_run": "run",
        "fit_seeds": "fit",
        "plots": "report",
    }

    def __getattr__(name: str) -> object:
        if name in __all__:
            job = importlib.import_module(f"python_models.jobs.{_FILE_OF.get(name, name)}")
            return getattr(job, name)
        modules = {module.name: module for module in pkgutil.iter_modules(__path__)}
        if name not in modules:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if modules[name].ispkg:
            # Loading the jobs imports the submodules, so that training.run.Manifest resolves.
            for job_name in __all__:
                getattr(sys.modules[__name__], job_name)
        return importlib.import_module(f"{__name__}.{name}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
