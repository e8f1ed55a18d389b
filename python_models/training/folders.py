"""Who may write to a run folder, and how one run takes the place of another.

A new run is trained in NEXT, inside the old one's folder. Renaming that to READY is the moment at
which it becomes the run. Its files then move up, and until they have, readers find them in READY.
"""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

from python_models import files
from python_models.errors import InputError

MANIFEST = "run.json"
WEIGHTS = "weights.safetensors"
CHECKPOINT = "checkpoint.safetensors"
REPORT = "report.html"
LOCK = ".tppkernels-lock"
NEXT = ".tppkernels-next"
READY = ".tppkernels-ready"


def current(folder: Path, name: str) -> Path:
    """Where the run's file of this name is."""
    ready = folder / READY / name
    return ready if ready.exists() else folder / name


def holds_run(folder: Path) -> bool:
    return any(current(folder, name).exists() for name in (MANIFEST, WEIGHTS, CHECKPOINT))


def check_free(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a run needs a folder")
    if not overwrite and holds_run(folder):
        raise InputError(
            f"{folder} already holds a run. Pass `resume=True`, `overwrite=True` or another `out`."
        )


def _move_up(folder: Path) -> None:
    """Moves the run in READY into the folder. It deletes the old run's files, and no others."""
    ready = folder / READY
    if not ready.is_dir():
        return
    (folder / CHECKPOINT).unlink(missing_ok=True)
    if (folder / MANIFEST).exists():
        (folder / REPORT).unlink(missing_ok=True)
    for name in (WEIGHTS, MANIFEST):
        if (ready / name).exists():
            os.replace(ready / name, folder / name)
    shutil.rmtree(ready)


def _remove_if_empty(folders: list[Path]) -> None:
    with contextlib.suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other writers out, and clears up after one that was killed."""
    files.check_writable(folder if os.path.isfile(folder) else folder / MANIFEST)
    check_free(folder, overwrite=True)
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        stack.callback(_remove_if_empty, new_folders)
        try:
            stack.enter_context(files.holding_lock(folder / LOCK, wait=False))
        except filelock.Timeout:
            raise InputError(
                f"another fit is writing to {folder}. Wait for it, or pass another `out`."
            ) from None
        _move_up(folder)
        for name in (MANIFEST, WEIGHTS, CHECKPOINT):
            files.remove_partials(folder / name)
        yield


def for_new_run(folder: Path) -> Path:
    """Where to write a new run, so that an old one stays whole."""
    discard_next(folder)
    return folder / NEXT if holds_run(folder) else folder


def to_resume(folder: Path) -> Path | None:
    """Where the newest run of this folder is being trained, if it has one."""
    for place in (folder / NEXT, folder):
        if (place / MANIFEST).exists():
            return place
    return None


def discard_next(folder: Path) -> None:
    shutil.rmtree(folder / NEXT, ignore_errors=True)


def promote(folder: Path) -> None:
    """Makes the finished run in NEXT, if there is one, the folder's run."""
    if (folder / NEXT / WEIGHTS).exists():
        os.replace(folder / NEXT, folder / READY)
        _move_up(folder)
