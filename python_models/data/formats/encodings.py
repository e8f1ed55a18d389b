"""From text in any encoding to UTF-8."""

import codecs

from python_models import notes
from python_models.errors import InputError

_UTF_FORMS = (
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-le",
    "utf-32-be",
)
_SHOWN_BYTES = 12  # to each side


def _detect(content: bytes) -> str | None:
    """A log has too few words to tell code pages apart. Control characters give None."""
    import chardet

    candidates = ("ascii", *_UTF_FORMS, "cp1252")
    found = chardet.detect(
        content, include_encodings=candidates, max_bytes=len(content) + 1, compat_names=False
    )
    return found["encoding"]


def _from_utf8_or_cp1252(name: str, content: bytes) -> bytes:
    """Any other script passes for cp1252, so the user is shown some text to judge by."""
    try:
        content.decode()
        return content
    except UnicodeDecodeError as error:
        at = error.start
    row = content.count(b"\n", 0, at) + 1
    if not content[:at].isascii():
        raise InputError(f"{name}, row {row}: not UTF-8, though the rows before it are")
    converted = _from(name, content, "cp1252")
    shown = content[max(at - _SHOWN_BYTES, 0) : at + _SHOWN_BYTES].decode("cp1252")
    notes.warn(
        f"encoding: cp1252, since the file is not UTF-8. If row {row} ({shown!r}) looks wrong, "
        "name the `encoding`"
    )
    return converted


def _from(name: str, content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except LookupError:
        raise InputError(f"`encoding={encoding!r}` is not a known encoding") from None
    except UnicodeError as error:
        raise InputError(
            f"{name} is not text in {encoding} ({error}). Name the `encoding`."
        ) from None


def to_utf8(name: str, content: bytes, encoding: str | None) -> bytes:
    used = encoding or _detect(content)
    if encoding is None and used in (None, "ascii", "utf-8", "cp1252"):
        converted = content if b"\0" in content else _from_utf8_or_cp1252(name, content)
    else:
        assert used is not None
        converted = _from(name, content, used)
    if b"\0" in converted:
        raise InputError(
            f"{name} is not a table: expected text, a workbook, Parquet, Feather or a pickle"
        )
    return converted.removeprefix(codecs.BOM_UTF8)
