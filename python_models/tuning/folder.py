"""The folder of a search: its files, what it was started with, and who works in it."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from python_models import files
from python_models.errors import InputError
from python_models.settings import Record, parse
from python_models.training import folders
from python_models.tuning.goal import Goal
from python_models.tuning.space import Space, Values

TERMS = "search.json"
JOURNAL = "journal.jsonl"
BEST_SETTINGS = "best.json"
BEST_RUN = "best"
LOCK = ".tppkernels-search-lock"
WORKERS = ".tppkernels-workers"


class SearchTerms(Record):
    """What all the trials of a search share. Without it their scores could not be compared."""

    model: str
    seed: int
    data: str  # the hash of what was read, and of how it was split
    options: Values  # for reading the data
    fixed: Values  # the settings that were given
    settings: Values  # all the settings of the first trial
    space: Space
    goal: Goal
    prune: bool

    def _compared(self) -> dict[str, object]:
        timing = {key: self.options.get(key) for key in ("calendar", "timezone")}
        basics = self.model_dump(include={"model", "seed", "data", "prune"})
        settings = {f"setting {name}": value for name, value in self.settings.items()}
        space = self.model_dump(include={"space"})
        return basics | timing | settings | self.goal.model_dump() | space

    def difference(self, new: "SearchTerms") -> str | None:
        """The first reason why a search on these terms cannot go on with `new` ones."""
        now = new._compared()
        for key, value in self._compared().items():
            if now.get(key) == value:
                continue
            if key == "data":
                return "its data has changed, or how that is read or split"
            if key == "space":
                return "its space has changed"
            return f"its {key} was {value}, and is now {now.get(key)}"
        return None


class Folder:
    """The system lets go of a lock when its process dies, so a killed process blocks nobody."""

    def __init__(self, path: Path) -> None:
        files.check_writable(path / TERMS)
        self.path = path
        self.lock = filelock.FileLock(path / LOCK)  # held for every write, and never for training

    def terms(self) -> SearchTerms | None:
        path = self.path / TERMS
        if not path.exists():
            return None
        try:
            return parse(SearchTerms, dict(json.loads(path.read_bytes())), "key")
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path} is damaged: {error}") from None

    def check_free(self, overwrite: bool) -> None:
        if overwrite:
            if self.workers():
                raise InputError(
                    f"a search is running in {self.path}. Stop it, or pass another `out`."
                )
        elif (self.path / TERMS).exists():
            raise InputError(
                f"{self.path} already holds a search. Pass `resume=True` to go on with it or to "
                "join it, `overwrite=True`, or another `out`."
            )
        else:
            for name in (JOURNAL, BEST_SETTINGS):
                files.check_free(self.path / name, overwrite)
            if folders.holds_run(self.path / BEST_RUN):
                raise InputError(
                    f"{self.path / BEST_RUN} holds a run. Pass `overwrite=True` or another `out`."
                )
        folders.check_free(self.path / BEST_RUN, overwrite=True)

    def start(self, terms: SearchTerms) -> None:
        """Begins a new search. It deletes an earlier search's files, and no others."""
        for name in (TERMS, JOURNAL, BEST_SETTINGS):
            (self.path / name).unlink(missing_ok=True)
        for name in (folders.MANIFEST, folders.WEIGHTS, folders.CHECKPOINT, folders.REPORT):
            (self.path / BEST_RUN / name).unlink(missing_ok=True)
        shutil.rmtree(self.path / BEST_RUN / folders.READY, ignore_errors=True)
        files.write_json(self.path / TERMS, terms.model_dump(mode="json"))

    @contextlib.contextmanager
    def working(self) -> Iterator[str]:
        """Yields a name that is among the `workers` until the block or its process ends."""
        path = self.path / WORKERS / uuid.uuid4().hex
        path.parent.mkdir(exist_ok=True)
        with filelock.FileLock(path):
            yield path.name
        with contextlib.suppress(OSError):
            path.unlink()

    def workers(self) -> set[str]:
        """The names of the workers that are alive. The caller holds `lock`."""
        alive = set()
        for path in (self.path / WORKERS).glob("*"):
            try:
                with filelock.FileLock(path, blocking=False):
                    pass
            except filelock.Timeout:
                alive.add(path.name)
            else:
                path.unlink(missing_ok=True)
        return alive

    def drop_torn_line(self) -> None:
        """A writer that was killed, or ran out of disk, may have left half a line in the journal."""
        with (self.path / JOURNAL).open("ab+") as journal:
            size = journal.seek(0, os.SEEK_END)
            journal.seek(max(size - 1, 0))
            if size and journal.read(1) != b"\n":
                journal.seek(0)
                journal.truncate(journal.read().rfind(b"\n") + 1)
