"""Writes that either happen whole or leave the old file as it was."""

import contextlib
import glob
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from python_models.errors import InputError


def path_of(name: str | Path) -> Path:
    """The path, with ~ expanded to the home folder."""
    return Path(os.path.expanduser(name))


@contextlib.contextmanager
def holding_lock(path: Path, *, wait: bool) -> Iterator[None]:
    """Keeps out other holders of the file `path`. The system lets go when the process dies.

    The file is deleted while it is held. That is safe from filelock 3.30, which checks after
    locking a file that it still has a name, and which deletes nothing on release.
    """
    import filelock  # it imports asyncio, which would slow `--help`

    with filelock.FileLock(path, blocking=wait):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                path.unlink()


def _partial(path: Path, purpose: str) -> Path:
    return path.with_name(f".partial-{purpose}-{path.name[-100:]}")


def remove_partials(path: Path) -> None:
    """Removes what writers of `path` left behind when they were killed."""
    for partial in path.parent.glob(f".partial-*{glob.escape(path.name)}"):
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path beside `path` to write to, and moves it into place on success.

    Writers of one path take turns under one name, so each clears up after one that was killed.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _partial(path, "data")
    try:
        with holding_lock(_partial(path, "lock"), wait=True):
            partial.unlink(missing_ok=True)
            try:
                yield partial
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())
                os.replace(partial, path)
            finally:
                with contextlib.suppress(OSError):
                    partial.unlink()
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def check_writable(path: Path) -> None:
    """Tries a write in the nearest folder that exists, so that a job fails before its work."""
    try:
        path.exists()  # a name that is too long raises
        existing = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror} (`out`)") from None


def check_free(path: Path, overwrite: bool) -> None:
    check_writable(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder, but a file is to be written")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Pass `overwrite=True`, or another name.")


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, value: object) -> None:
    write_bytes(path, json.dumps(value, indent=1, allow_nan=False).encode() + b"\n")
