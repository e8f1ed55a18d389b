"""From text in any encoding to UTF-8."""

import codecs
import re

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
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]")
_SHOWN_BYTES = 12  # to each side


def _detect(content: bytes) -> str | None:
    """None if it is UTF-8 already. A log has too few words to tell code pages apart."""
    import chardet

    candidates = ("ascii", *_UTF_FORMS, "cp1252")
    found = chardet.detect(
        content, include_encodings=candidates, max_bytes=len(content) + 1, compat_names=False
    )
    if found["encoding"] in ("ascii", "utf-8"):
        return None
    return found["encoding"] or "utf-8"  # it names none for ASCII with control characters


def _warn_of_cp1252(content: bytes) -> None:
    """Any other script passes for cp1252, so the user is shown some text to judge by."""
    if first := _BEYOND_ASCII.search(content):
        at = first.start()
        row = content.count(b"\n", 0, at) + 1
        shown = content[max(at - _SHOWN_BYTES, 0) : at + _SHOWN_BYTES].decode("cp1252")
        notes.warn(
            f"encoding: cp1252, since the file is not UTF-8. If row {row} ({shown!r}) looks "
            "wrong, name the `encoding`"
        )


def to_utf8(name: str, content: bytes, encoding: str | None) -> bytes:
    used = encoding or _detect(content)
    try:
        converted = content.decode(used).encode() if used else content
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{name} is not text in {used} ({error}). Name the `encoding`.") from None
    if b"\0" in converted:
        raise InputError(
            f"{name} is not a table: expected text, a workbook, Parquet, Feather or a pickle"
        )
    if used == "cp1252" and encoding is None:
        _warn_of_cp1252(content)
    return converted.removeprefix(codecs.BOM_UTF8)
