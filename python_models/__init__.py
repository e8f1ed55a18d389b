"""Models and jobs on top of `tppkernels`. Each job is also a command of the same name."""

from python_models.errors import InputError, Notice
from python_models.jobs.backtest import backtest
from python_models.jobs.compare import compare
from python_models.jobs.evaluate import evaluate
from python_models.jobs.expect import expect
from python_models.jobs.fit import fit, fit_seeds
from python_models.jobs.forecast import forecast
from python_models.jobs.inspect import inspect
from python_models.jobs.predict import predict
from python_models.jobs.report import plots, report
from python_models.jobs.run import Run, load_run
from python_models.jobs.simulate import simulate
from python_models.registry import register

__all__ = [
    "InputError",
    "Notice",
    "Run",
    "backtest",
    "compare",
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
    "report",
    "simulate",
]
