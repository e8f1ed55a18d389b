"""Where data comes from: a path, a pattern of paths, a hub address, or a frame in memory."""

import glob
import os
import re
import urllib.parse
from pathlib import Path
from typing import Protocol, TypeAlias, runtime_checkable

import pandas as pd

from python_models.errors import InputError

HUB = "hf://datasets/"
_REVISION = r"refs/convert/[^/]+|refs/pr/\d+|refs/(?:heads|tags)/[^/]+|[^/]+"
_ALIASES = {"~parquet": "refs/convert/parquet"}


@runtime_checkable
class ArrowFrame(Protocol):
    """A table with the Arrow interface, as those of polars and pyarrow have."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Source: TypeAlias = str | Path | pd.DataFrame | ArrowFrame


def _matches(path: Path) -> list[Path]:
    if os.path.exists(path):
        return [path]
    return sorted(map(Path, glob.glob(str(path), recursive=True)))


def exists(source: str) -> bool:
    """Whether it names anything. A hub address is assumed to exist."""
    return source.startswith(HUB) or bool(_matches(Path(source).expanduser()))


def absolute(source: str | Path) -> str:
    """A hub address stays as it is."""
    if str(source).startswith(HUB):
        return str(source)
    return str(Path(source).expanduser().absolute())


def locate(source: str | Path) -> list[Path]:
    """A local file or folder, or all that a pattern matches. A hub address is downloaded first."""
    is_remote = isinstance(source, str) and source.startswith(HUB)
    paths = _matches(_download(str(source)) if is_remote else Path(source).expanduser())
    if not paths:
        raise InputError(f"{source}: no such file or folder")
    return paths


def _download(address: str) -> Path:
    import huggingface_hub

    pattern = rf"([^/@]+/[^/@]+)(?:@({_REVISION}))?/?(.*)"
    match = re.fullmatch(pattern, address.removeprefix(HUB))
    if match is None or ".." in match[3].split("/"):
        raise InputError(f"{address}: expected {HUB}OWNER/NAME, with an optional /PATH")
    repository, revision, inner = match.groups()
    revision = revision and urllib.parse.unquote(_ALIASES.get(revision, revision))
    inner = inner.strip("/")
    try:
        wanted = [inner, f"{inner}/*"] if inner else None
        folder = huggingface_hub.snapshot_download(
            repository, repo_type="dataset", revision=revision, allow_patterns=wanted
        )
    except Exception as error:  # the hub's client raises its HTTP library's errors too
        raise InputError(f"{address} cannot be downloaded: {error}") from None
    if not _matches(Path(folder) / inner):
        raise InputError(f"{address}: the data set has no {inner!r}")
    return Path(folder) / inner
