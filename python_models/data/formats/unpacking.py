"""From a file to its bytes, without their compression."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple, Protocol

import pyarrow as pa

from python_models.data import limits
from python_models.errors import InputError

DAMAGE_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    UnicodeError,
    OverflowError,
    zipfile.BadZipFile,
    lzma.LZMAError,
    zlib.error,
    pa.ArrowException,
)


class _Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


_STREAMS: dict[bytes, Callable[[io.BytesIO], _Readable]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}


class Unpacked(NamedTuple):
    content: bytes
    archive: Literal["xlsx", "ods", "torch"] | None = None  # a format that is itself a zip file


def _read_within_limit(path: Path, stream: _Readable) -> bytes:
    out = io.BytesIO()
    while chunk := stream.read(2**24):
        out.write(chunk)
        limits.require(path, "bytes or more, unpacked,", out.tell(), limits.MAX_BYTES)
    return out.getvalue()


def _from_zip(path: Path, content: bytes) -> Unpacked:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if not member.filename.endswith("/")]
        size = sum(member.file_size for member in members)
        limits.require(path, "bytes, unpacked,", size, limits.MAX_BYTES)
        names = [member.filename for member in members]
        if "xl/workbook.xml" in names:
            return Unpacked(content, "xlsx")
        if {"mimetype", "content.xml"} <= set(names):
            return Unpacked(content, "ods")
        if any(name.endswith("/data.pkl") for name in names) and len(names) > 1:
            return Unpacked(content, "torch")
        names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} files, not one. Unpack it first.")
        return Unpacked(archive.read(names[0]))


def read(path: Path) -> Unpacked:
    try:
        limits.require(path, "bytes", path.stat().st_size, limits.MAX_BYTES)
        with path.open("rb") as file:
            content = _read_within_limit(path, file)
        for magic, opener in _STREAMS.items():
            if content.startswith(magic):
                content = _read_within_limit(path, opener(io.BytesIO(content)))
        return _from_zip(path, content) if content.startswith(b"PK\x03\x04") else Unpacked(content)
    except InputError:
        raise
    except (*DAMAGE_ERRORS, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
