"""Tells when Triton compiles a kernel, which takes seconds, in place of finding it on disk."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Compilation(NamedTuple):
    kernel: str
    seconds: float


@contextlib.contextmanager
def listening(on_compiled: Callable[[Compilation], None]) -> Iterator[None]:
    """Calls `on_compiled` after each kernel, in whichever thread compiled it."""
    if importlib.util.find_spec("triton") is None:
        yield
        return
    from triton import knobs

    earlier_listener = knobs.compilation.listener

    def listener(**event: Any) -> None:
        if earlier_listener is not None:
            earlier_listener(**event)
        if not event["cache_hit"]:
            on_compiled(Compilation(event["src"].name, seconds=event["times"].total / 1e6))

    knobs.compilation.listener = listener
    try:
        yield
    finally:
        knobs.compilation.listener = earlier_listener
