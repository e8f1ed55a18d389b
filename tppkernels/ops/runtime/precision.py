"""Reads and suspends the setting that lets torch round float32 products to TF32 or bfloat16.

Torch has two sets of switches: `set_float32_matmul_precision` or `allow_tf32`, and the newer tree
of `fp32_precision` values. The old getters raise while the two disagree, so both move together.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import NamedTuple

import torch

_LIBRARIES = {"cpu": "mkldnn", "cuda": "cuda"}  # whose switches apply to each kind of device
_ROUNDED = ("tf32", "bf16")
_INHERITED = "none"


class _Switch(NamedTuple):
    library: str
    operation: str


# Parents come before the switches that inherit from them.
_SWITCHES = (
    _Switch("generic", "all"),
    _Switch("cuda", "all"),
    _Switch("mkldnn", "all"),
    _Switch("cuda", "matmul"),
    _Switch("mkldnn", "matmul"),
)


class _Setting(NamedTuple):
    legacy: str  # "highest", "high" or "medium"
    switches: dict[_Switch, str]


def rounds(device: torch.device, operation: str = "matmul") -> bool:
    """Whether torch may round a float32 "matmul" or "conv" on this device."""
    library = _LIBRARIES.get(device.type, "mkldnn")
    return torch._C._get_fp32_precision_getter(library, operation) in _ROUNDED


def _clear() -> _Setting:
    """Asks for exact products, and returns the setting that it replaced."""
    switches = {}
    for switch in _SWITCHES:
        # Its parents are already clear, so this is its own value and not one that it inherits.
        switches[switch] = torch._C._get_fp32_precision_getter(*switch)
        torch._C._set_fp32_precision_setter(*switch, _INHERITED)
    legacy = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return _Setting(legacy, switches)


def _restore(setting: _Setting) -> None:
    torch.set_float32_matmul_precision(setting.legacy)  # first, as it also sets two switches
    for switch, value in setting.switches.items():
        torch._C._set_fp32_precision_setter(*switch, value)


class _Suspension:
    """The setting belongs to the process. So the last thread to leave is the one to restore it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.replaced: _Setting | None = None

    def is_needed(self, device: torch.device) -> bool:
        with self.lock:
            return self.holders > 0 or rounds(device)

    def acquire(self) -> None:
        with self.lock:
            if self.holders == 0:
                self.replaced = _clear()
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0 and self.replaced is not None:
                _restore(self.replaced)


_suspension = _Suspension()


def may_round_products(device: torch.device) -> bool:
    """`rounds`, but true also while a thread has the user's setting suspended."""
    return _suspension.is_needed(device)


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Float32 matrix products are not rounded here, nor meanwhile in other threads."""
    _suspension.acquire()
    try:
        yield
    finally:
        _suspension.release()


def is_wrong_in_interpreter(dtype: torch.dtype) -> bool:
    """Whether Triton's interpreter is on, and multiplies this dtype wrongly."""
    return dtype == torch.bfloat16 and os.environ.get("TRITON_INTERPRET") == "1"
