"""Reads the variables that every call consults."""

import functools
import os
from typing import Any

_environ: Any = os.environ
_encode = functools.cache(_environ.encodekey)


def get(name: str) -> str | None:
    """None if it is unset or empty.

    `os.environ.get` raises and catches two errors for an unset name, which a small call would feel.
    """
    if _encode(name) not in _environ._data:
        return None
    return os.environ[name] or None
