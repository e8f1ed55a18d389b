"""From a path or a hub address to bytes: downloads, compression and text encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from python_models.data import limits
from python_models.errors import InputError

HUB = "hf://datasets/"
_STREAMS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def locate(source: str | Path) -> Path:
    """A local file or folder. hf://datasets/OWNER/NAME[@REVISION][/PATH] is downloaded first."""
    if isinstance(source, str) and source.startswith(HUB):
        return _download(source)
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{source}: no such file or folder")
    return path


def _download(address: str) -> Path:
    import huggingface_hub

    parts = re.fullmatch(r"([^/@]+/[^/@]+)(?:@([^/]+))?/?(.*)", address.removeprefix(HUB))
    if parts is None or ".." in parts[3].split("/"):
        raise InputError(f"{address}: expected {HUB}OWNER/NAME, with an optional /PATH")
    name, revision, inner = parts[1], parts[2], parts[3].rstrip("/")
    try:
        wanted = [inner, f"{inner}/*"] if inner else None
        folder = huggingface_hub.snapshot_download(
            name, repo_type="dataset", revision=revision, allow_patterns=wanted
        )
    except Exception as error:  # the hub's client raises its HTTP library's errors too
        raise InputError(f"{address} cannot be downloaded: {error}") from None
    if not (Path(folder) / inner).exists():
        raise InputError(f"{address}: the data set has no {inner!r}")
    return Path(folder) / inner


def _drain(path: Path, stream: Any) -> bytes:
    out = io.BytesIO()
    while chunk := stream.read(2**24):
        out.write(chunk)
        limits.require(path, "bytes or more, unpacked,", out.tell(), limits.MAX_BYTES)
    return out.getvalue()


def read_bytes(path: Path) -> tuple[bytes, str]:
    """The content without its compression, and "xlsx", "torch" or "" for what that is."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, but a file is needed")
    limits.require(path, "bytes", path.stat().st_size, limits.MAX_BYTES)
    try:
        with path.open("rb") as file:
            content = _drain(path, file)
        for magic, opener in _STREAMS.items():
            if content.startswith(magic):
                content = _drain(path, opener(io.BytesIO(content)))
        if not content.startswith(b"PK\x03\x04"):
            return content, ""
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [m for m in archive.infolist() if not m.is_dir()]
            limits.require(
                path, "bytes, unpacked,", sum(m.file_size for m in members), limits.MAX_BYTES
            )
            names = [m.filename for m in members]
            if "xl/workbook.xml" in names:
                return content, "xlsx"
            if any(name.endswith("/data.pkl") for name in names) and len(names) > 1:
                return content, "torch"
            names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
            if len(names) != 1:
                raise InputError(f"{path} holds {len(names)} files, not one. Unpack it first.")
            return archive.read(names[0]), ""
    except (
        OSError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        lzma.LZMAError,
        zlib.error,
    ) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def to_utf8(name: str, content: bytes, encoding: str | None, guesses: list[str]) -> bytes:
    head = content[:4096]
    encoding = encoding or next((e for mark, e in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            # Western text has single accented letters. Runs of high bytes are another script, or
            # UTF-8 with a stray byte.
            if (
                re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]", content)
                and b"\0" not in content
            ):
                raise InputError(f"{name}, row {line}: not UTF-8. Name the `encoding`.") from None
            encoding = "cp1252"
            guesses.append(f"encoding: cp1252, since row {line} is not UTF-8 (`encoding`)")
    try:
        content = content.decode(encoding).encode() if encoding else content
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{name} is not text in {encoding} ({error}). Name the `encoding`."
        ) from None
    if b"\0" in content:
        raise InputError(f"{name} is not a table: expected text, xlsx, Parquet or a pickle")
    return content.removeprefix(codecs.BOM_UTF8)
