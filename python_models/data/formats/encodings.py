"""From text in any encoding to UTF-8."""

import codecs
import re

from python_models import notes
from python_models.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _unicode_encoding(head: bytes) -> str | None:
    """By a byte order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _guess_encoding(name: str, content: bytes) -> str | None:
    """None if it is UTF-8 already."""
    if encoding := _unicode_encoding(content[:4096]):
        return encoding
    if content.isascii():
        return None
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        # Western text has single accented letters. Runs of high bytes are another script, or
        # UTF-8 with a stray byte.
        has_runs = re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]", content)
        if has_runs and b"\0" not in content:
            raise InputError(f"{name}, row {line}: not UTF-8. Name the `encoding`.") from None
        notes.guess(f"encoding: cp1252, since row {line} is not UTF-8 (`encoding`)")
        return "cp1252"
    return None


def to_utf8(name: str, content: bytes, encoding: str | None) -> bytes:
    encoding = encoding or _guess_encoding(name, content)
    try:
        content = content.decode(encoding).encode() if encoding else content
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{name} is not text in {encoding} ({error}). Name the `encoding`."
        ) from None
    if b"\0" in content:
        raise InputError(
            f"{name} is not a table: expected text, a workbook, Parquet, Feather or a pickle"
        )
    return content.removeprefix(codecs.BOM_UTF8)
