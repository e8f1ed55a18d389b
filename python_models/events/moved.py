"""Keeps the module paths of earlier versions working. Each imports the module that has its code."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "python_models.events"
MOVED = {
    "attnhp": "baselines.attnhp",
    "hawkes": "baselines.hawkes",
    "iftpp": "baselines.iftpp",
    "nhp": "baselines.nhp",
    "rmtpp": "baselines.rmtpp",
    "sahp": "baselines.sahp",
    "thp": "baselines.thp",
    "trivial": "baselines.trivial",
    "laws.grid": "metp.law",
    "laws.windows": "hawkes_attention.windows",
    "parts.cycles": "hawkes_attention.cycles",
    "parts.diffusion": "cdiff.diffusion",
    "parts.grid": "metp.time_steps",
    "parts.lags": "metp.lags",
    "parts.repeats": "repeat_buying.law",
    "parts.tokens": "kairos.tokens",
}
NEW_PATHS = {f"{PACKAGE}.{old}": f"{PACKAGE}.{new}" for old, new in MOVED.items()}


class MovedModules(MetaPathFinder, Loader):
    """Answers an import of an old path with the very module at the new one."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in NEW_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(NEW_PATHS[module.__name__])
