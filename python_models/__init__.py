"""Models and jobs on top of `tppkernels`. Each job is also a command of the same name."""

from python_models.errors import InputError, Notice
from python_models.jobs.compare import compare
from python_models.jobs.data import inspect
from python_models.jobs.evaluate import evaluate
from python_models.jobs.fit import fit, fit_seeds
from python_models.jobs.forecast import forecast
from python_models.jobs.report import plots, report
from python_models.jobs.simulate import simulate
from python_models.registry import register
from python_models.training.run import Run, load_run

__all__ = [
    "InputError",
    "Notice",
    "Run",
    "compare",
    "evaluate",
    "fit",
    "fit_seeds",
    "forecast",
    "inspect",
    "load_run",
    "plots",
    "register",
    "report",
    "simulate",
]
