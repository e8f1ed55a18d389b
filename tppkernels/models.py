"""The models and their jobs: `from tppkernels import models`, then `models.fit(log)`.

These are the names of `python_models`. They load on first use, and pandas with them.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from python_models import *  # noqa: F403


def __getattr__(name: str) -> object:
    # Tools ask every loaded module for special names, which must not start an import.
    if name == "__all__" or not name.startswith("_"):
        package = importlib.import_module("python_models")
        if name in ("__all__", *package.__all__):
            return getattr(package, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(importlib.import_module("python_models").__all__)
