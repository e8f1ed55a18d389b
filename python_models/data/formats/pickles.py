"""Pickles, through an allow-list. NumPy's classes are replaced by inert stand-ins."""

import io
import pickle
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch

from python_models.errors import InputError

_TORCH_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")


_Buffer = bytes | str | list[object]  # an array's data; Python 2 wrote bytes as text
_Shape = tuple[int, ...]


class _DType:
    def __init__(self, code: str, *_: object) -> None:
        self.code = code
        self.byte_order = "="

    def __setstate__(self, state: tuple[int, str, *tuple[object, ...]]) -> None:
        self.byte_order = state[1]

    def values(self, raw: _Buffer) -> list[object]:
        if isinstance(raw, list):  # an array of objects, which were unpickled like any other
            return raw
        # frombuffer refuses dtypes that hold pointers.
        raw = raw.encode("latin1") if isinstance(raw, str) else raw
        return np.frombuffer(raw, np.dtype(self.byte_order + self.code)).tolist()


class _Array(list[object]):
    def __setstate__(self, state: tuple[*tuple[int, ...], _Shape, _DType, bool, _Buffer]) -> None:
        *_, shape, dtype, is_fortran, raw = state
        values = dtype.values(raw)
        if len(shape) != 1:
            order: Literal["F", "C"] = "F" if is_fortran else "C"
            values = np.asarray(values).reshape(shape, order=order).tolist()
        self[:] = values


def _from_buffer(raw: _Buffer, dtype: _DType, shape: _Shape, order: str) -> _Array:
    array = _Array()
    array.__setstate__((shape, dtype, order == "F", raw))
    return array


_ALLOWED: dict[tuple[str, str], Callable[..., object]] = {
    ("numpy", "dtype"): _DType,
    ("numpy", "ndarray"): _Array,
    ("numpy.core.multiarray", "scalar"): lambda dtype, raw: dtype.values(raw)[0],
    ("numpy.core.multiarray", "_reconstruct"): lambda *_: _Array(),
    ("numpy.core.numeric", "_frombuffer"): _from_buffer,
    ("_codecs", "encode"): lambda text, _: text.encode("latin1"),
    ("__builtin__", "bytes"): lambda: b"",
    ("collections", "OrderedDict"): dict,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Callable[..., object]:
        allowed = _ALLOWED.get((module.replace("numpy._core", "numpy.core"), name))
        if allowed is None:
            raise pickle.UnpicklingError(f"it refers to {module}.{name}, which could run code")
        # A fresh function each time: a pickle can set attributes on whatever it is handed.
        return lambda *arguments: allowed(*arguments)


def _torch_load(content: bytes) -> object:
    constructors = {
        "_reconstruct": np.zeros(1).__reduce__()[0],
        "scalar": np.float64().__reduce__()[0],
    }
    numpy_names: list[Any] = [np.ndarray, np.dtype, *constructors.values()]
    numpy_names += [(x, f"numpy.core.multiarray.{name}") for name, x in constructors.items()]
    numpy_names += [(lambda: b"", "builtins.bytes")]  # an empty array's data
    numpy_names += [type(np.dtype(code)) for code in ("f4", "f8", "i4", "i8")]
    with torch.serialization.safe_globals(numpy_names), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)


def load(name: str, content: bytes) -> object:
    """Plain lists, dicts, numbers and tensors from a pickle or a `torch.save` file."""
    saved_by_torch = content.startswith(b"PK") or _TORCH_MAGIC in content[:32]
    try:
        if saved_by_torch:
            return _torch_load(content)
        return _Unpickler(io.BytesIO(content), encoding="latin1").load()
    except Exception as error:  # a damaged pickle can raise anything
        refused = saved_by_torch and isinstance(error, pickle.UnpicklingError)
        reason = "it holds more than tensors, numbers and lists" if refused else error
        raise InputError(f"{name} is not a pickle of plain data: {reason}") from None
