"""Reads and suspends the setting that lets torch round float32 products to TF32 or bfloat16.

Torch has two sets of switches: `set_float32_matmul_precision` or `allow_tf32`, and the newer tree
of `fp32_precision` values. The old getters raise while the two disagree, so both move together.
cuDNN's convolutions and recurrent networks have switches of their own, which are on by default.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

_LIBRARIES = {"cpu": "mkldnn", "cuda": "cuda"}  # whose switches apply to each kind of device
_ROUNDED = ("tf32", "bf16")
_INHERITED = "none"
_EXACT = "ieee"
OPERATIONS = ("matmul", "conv", "rnn")


class _Switch(NamedTuple):
    library: str
    operation: str


_ROOT = _Switch("generic", "all")
# Parents come before the switches that inherit from them.
_SWITCHES = (
    _ROOT,
    _Switch("cuda", "all"),
    _Switch("mkldnn", "all"),
    _Switch("cuda", "matmul"),
    _Switch("mkldnn", "matmul"),
)


# The parent comes first. From torch 2.13, it overrides the default of the other two, and nothing
# could put that default back if they were set themselves.
_CUDNN_SWITCHES = (_Switch("cuda", "all"), _Switch("cuda", "conv"), _Switch("cuda", "rnn"))

_Restore = Callable[[], None]


def _get(switch: _Switch) -> str:
    return torch._C._get_fp32_precision_getter(*switch)


def _set(values: dict[_Switch, str]) -> None:
    for switch, value in values.items():
        torch._C._set_fp32_precision_setter(*switch, value)


def rounds(device: torch.device, operation: str = "matmul") -> bool:
    """Whether torch may round one of the float32 `OPERATIONS` on this device."""
    library = _LIBRARIES.get(device.type, "mkldnn")
    return _get(_Switch(library, operation)) in _ROUNDED


def _make_products_exact() -> _Restore:
    replaced = {}
    for switch in _SWITCHES:
        # Its parents are already clear, so this is its own value and not one that it inherits.
        replaced[switch] = _get(switch)
        _set({switch: _INHERITED})
    legacy = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(legacy)  # first, as it also sets two switches
        _set(replaced)

    return restore


def _make_cudnn_exact() -> _Restore:
    root = _get(_ROOT)
    _set({_ROOT: _INHERITED})  # for a moment, so that the others show their own values
    replaced = {}
    for switch in _CUDNN_SWITCHES:
        if _get(switch) != _EXACT:
            replaced[switch] = _get(switch)
            _set({switch: _EXACT})
    _set({_ROOT: root})
    return lambda: _set(replaced)


class _Suspension:
    """The setting belongs to the process. So the last thread to leave is the one to restore it."""

    def __init__(self, make_exact: Callable[[], _Restore]) -> None:
        self.make_exact = make_exact
        self.lock = threading.Lock()
        self.holders = 0
        self.restore: _Restore = lambda: None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if self.holders == 0:
                self.restore = self.make_exact()
            self.holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if self.holders == 0:
                    self.restore()


_products = _Suspension(_make_products_exact)
_cudnn = _Suspension(_make_cudnn_exact)


def may_round_products(device: torch.device) -> bool:
    """`rounds`, but true also while a thread has the user's setting suspended."""
    with _products.lock:
        return _products.holders > 0 or rounds(device)


def exact_products() -> contextlib.AbstractContextManager[None]:
    """Float32 matrix products are not rounded here, nor meanwhile in other threads."""
    return _products.held()


def cudnn_as_exact_as_products() -> contextlib.AbstractContextManager[None]:
    """cuDNN rounds nothing here, unless the user lets a GPU round matrix products too."""
    if may_round_products(torch.device("cuda")):
        return contextlib.nullcontext()
    return _cudnn.held()


def is_wrong_in_interpreter(dtype: torch.dtype) -> bool:
    """Whether Triton's interpreter is on, and multiplies this dtype wrongly."""
    return dtype == torch.bfloat16 and os.environ.get("TRITON_INTERPRET") == "1"
