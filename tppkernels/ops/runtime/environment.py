"""Reads the environment variables that every call consults."""

import functools
import os
from typing import Any

_environ: Any = os.environ  # its type stub leaves out the private `_data`
_encode = functools.cache(_environ.encodekey)


def get(name: str) -> str | None:
    """None if it is unset or empty.

    `os.environ.get` raises and catches two errors for an unset name, which slows a small call.
    """
    if _encode(name) not in _environ._data:
        return None
    return os.environ[name] or None
