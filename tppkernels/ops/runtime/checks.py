"""Argument checks for every op and back end. Each error names the argument and the value."""

import contextlib
import contextvars
import math
import numbers
from collections.abc import Iterator

import torch
from torch import Tensor

from tppkernels.ops.runtime import modes
from tppkernels.ops.runtime.library import register_check

_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)
_FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_KINDS = {
    "floating-point": _FLOATS,
    "integer": _INTEGERS,
    "real": _FLOATS + _INTEGERS,
    "bool or floating-point": (torch.bool, *_FLOATS),
}

_trusts_gpu = contextvars.ContextVar("trusts_gpu", default=False)


@contextlib.contextmanager
def trusting_gpu(is_on: bool = True) -> Iterator[None]:
    """Skips the checks that would read values from a GPU. For callers that made those values."""
    token = _trusts_gpu.set(is_on)
    try:
        yield
    finally:
        _trusts_gpu.reset(token)


def is_trusted(device: torch.device) -> bool:
    """Whether checks of values on `device` are to be skipped. See `trusting_gpu`."""
    return device.type != "cpu" and _trusts_gpu.get()


def tensor(
    name: str, value: object, kind: str, device: torch.device | None, **sizes: int | None
) -> Tensor:
    """Checks a tensor's kind of dtype, device and shape. A size of None may be anything."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
    if value.dtype not in _KINDS[kind] or value.layout is not torch.strided:
        raise TypeError(f"{name} must be a dense {kind} tensor, got {value.dtype}, {value.layout}")
    if value.is_mps:
        raise ValueError(f"{name} is on an Apple GPU, which has no float64 for times: use the CPU")
    if device is not None and value.device != device:
        raise ValueError(f"{name} must be on {device} like the other inputs, got {value.device}")
    shape = value.shape
    fits = len(shape) == len(sizes)
    for dim, size in enumerate(sizes.values()):
        fits = fits and (size is None or size == shape[dim])
    if not fits:
        wanted = ", ".join(key if size is None else f"{key}={size}" for key, size in sizes.items())
        raise ValueError(f"{name} must have shape [{wanted}], got {list(value.shape)}")
    return value


def not_a_mask(name: str, value: object) -> None:
    """For an attention's types or lengths, in whose place other layers take their mask."""
    if not isinstance(value, Tensor) or value.dtype in _INTEGERS:
        return
    is_readable = value.is_floating_point() and value.dim() == 2 and modes.is_eager(value)
    if value.dtype is torch.bool or (is_readable and (value < 0).any()):
        raise TypeError(
            f"{name} must be integers, got {value.dtype}. If it marks the padding, pass it as "
            "key_padding_mask"
        )


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    """Checks for a finite real number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, (int, float, numbers.Real)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (low <= value <= high and -math.inf < value < math.inf):  # type: ignore[operator]
        raise ValueError(f"{name} must be finite and in [{low}, {high}], got {value}")


def count(name: str, value: object, low: int = 1, high: int = 2**31 - 1) -> None:
    """Checks for an integer in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be between {low} and {high}, got {value}")


def choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")


def _make_number(value: float, device: torch.device | str | None) -> Tensor:
    return torch.full((), value, dtype=torch.float64, device=device)


_cached_number = modes.cached_when_eager(_make_number)


def _number_on(value: float, device: torch.device | str | None) -> Tensor:
    """The defaults of a start and a horizon are cached, which saves a launch each time."""
    if value in (0, math.inf) and device is not None:
        return _cached_number(value, device)
    return _make_number(value, device)


def per_row(name: str, value: object, rows: int, device: torch.device | str | None) -> Tensor:
    """A number or a tensor [rows], as float64 [rows]."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = _number_on(float(value), device)
    if isinstance(value, Tensor) and value.dim() == 0:
        value = value.expand(rows)
    return tensor(name, value, "real", None, B=rows).detach().to(device, torch.float64)


def refuse(name: str, values: Tensor, bad: Tensor, rule: str) -> None:
    """Raises at the first place where `bad` is true."""
    if bad.any():
        index = bad.nonzero()[0].tolist()
        raise ValueError(f"{name} {rule}, but {name}{index} is {values[tuple(index)].item()}")


def within(name: str, values: Tensor, low: float, high: float, rule: str) -> None:
    """Raises unless low <= values <= high. NaN raises too."""
    if values.numel():
        least, most = values.detach().aminmax()
        if not (least.item() >= low and most.item() <= high):
            exact = values.double()
            refuse(name, values, ~((exact >= low) & (exact <= high)), rule)


def finite(name: str, values: Tensor, low: float | None = None) -> None:
    largest = torch.finfo(values.dtype).max
    if low is None:
        within(name, values, -largest, largest, "must be finite")
    else:
        within(name, values, low, largest, f"must be finite and at least {low}")


def present(lengths: Tensor, size: int) -> Tensor:
    """[..., size], true where a position is not padding."""
    return torch.arange(size, device=lengths.device) < lengths[..., None]


def zero_padding(values: Tensor, lengths: Tensor | None, dim: int = 1) -> Tensor:
    """Replaces what lies past `lengths` [B] along `dim`, NaN too, by 0."""
    if lengths is None:
        return values
    shape = [1] * values.dim()
    shape[0] = values.shape[0]
    shape[dim] = values.shape[dim]
    return torch.where(present(lengths, values.shape[dim]).view(shape), values, 0)


def lengths_fit(name: str, lengths: Tensor | None, size: int) -> None:
    if lengths is not None:
        within(name, lengths, 0, size, f"must be between 0 and {size}")


def clean_times(name: str, times: Tensor, lengths: Tensor | None, ordered: bool = True) -> Tensor:
    """A new float64 tensor of times [..., L], checked, with zeros in the padding."""
    times = times.to(torch.float64, copy=lengths is None, memory_format=torch.contiguous_format)
    is_real = None if lengths is None else present(lengths, times.shape[-1])
    if is_real is not None:
        times = torch.where(is_real, times, 0).contiguous()
    finite(name, times)
    if ordered:
        decreases = times[..., 1:] < times[..., :-1]
        if is_real is not None:
            decreases &= is_real[..., 1:]
        if decreases.any():
            decreases = torch.nn.functional.pad(decreases, (1, 0))
            refuse(name, times, decreases, "must not decrease along a sequence")
    return times


def types_fit(name: str, types: Tensor, num_types: int) -> None:
    within(name, types, 0, num_types - 1, f"must be between 0 and {num_types - 1}")


def floating_dtype(name: str, value: object) -> None:
    if value is not None and value not in _FLOATS:
        raise TypeError(f"{name} must be a floating-point dtype, got {value!r}")


def _clean_types(name: str, types: Tensor, lengths: Tensor | None, num_types: int) -> Tensor:
    if lengths is not None:
        types = torch.where(present(lengths, types.shape[-1]), types, 0)
    types_fit(name, types, num_types)
    return types.to(torch.int32, copy=True, memory_format=torch.contiguous_format)


# A new int32 tensor of types [..., L], checked, with zeros in the padding.
clean_types = register_check(
    "clean_types(str name, Tensor types, Tensor? lengths, SymInt num_types) -> Tensor",
    _clean_types,
    lambda name, types, *_: types.new_empty(types.shape, dtype=torch.int32),
    unchecked=lambda name, types, lengths, num_types: zero_padding(types, lengths).int(),
)
