"""Runs the products of any phi in float64, where `modes.full_precision` cannot keep them exact.

There are two such cases. A traced graph runs under the user's precision setting. And cuDNN rounds
convolutions and recurrent networks by default, under switches that the user's other layers share.
"""

import operator
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from tppkernels.ops.lag_table.phi import Phi, evaluate
from tppkernels.ops.runtime import modes, precision

Function = Callable[..., object]

_CONVOLUTIONS = (torch.conv1d, torch.conv2d, torch.conv3d)
_RECURRENT_NETWORKS = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)
_OF_CUDNN = (*_CONVOLUTIONS, *_RECURRENT_NETWORKS)
_PRODUCT_NAMES = ("matmul", "mm", "bmm", "mv", "addmm", "addbmm", "baddbmm", "addmv", "inner")
_PRODUCTS = (
    *(getattr(owner, name) for owner in (torch, Tensor) for name in _PRODUCT_NAMES),
    Tensor.__matmul__,
    operator.matmul,  # as a strict export gives `@`
    functional.linear,
    functional.bilinear,
    torch.einsum,
    torch.tensordot,
    torch.linalg.matmul,
    torch.linalg.multi_dot,
    *_OF_CUDNN,
)


def evaluate_unrounded(phi: Phi, lags: Tensor, name: str) -> Tensor:
    """`evaluate`, for a table. The values are float32 or float64."""
    if modes.is_traced() and _graph_may_round(lags.device):
        if _is_plain_mlp(phi):
            return evaluate(phi, lags.double(), name)  # it computes in the dtype of its lags
        return _evaluate_widened(phi, lags, name, _PRODUCTS)
    if _cudnn_rounds(lags.device) and not _is_plain_mlp(phi):
        return _evaluate_widened(phi, lags, name, _OF_CUDNN)
    return evaluate(phi, lags, name)


def _evaluate_widened(phi: Phi, lags: Tensor, name: str, functions: Sequence[Function]) -> Tensor:
    def run() -> Tensor:
        with _InFloat64(functions):
            return evaluate(phi, lags, name)

    if torch.compiler.is_dynamo_compiling():
        # In a checkpoint, the compiler counts entering a mode as a side effect, though it is exited.
        return torch._dynamo.utils._disable_side_effect_safety_checks_for_current_subtracer(run)
    return run()


@modes.constant
def _graph_may_round(device: torch.device) -> bool:
    """An exported graph may be run under any setting. A compiled one is made anew for each."""
    return torch.compiler.is_exporting() or precision.may_round_products(device)


@modes.constant
def _cudnn_rounds(device: torch.device) -> bool:
    return precision.rounds(device, "conv") or precision.rounds(device, "rnn")


def _is_plain_mlp(phi: Phi) -> bool:
    return hasattr(phi, "plain_mlp") and phi.plain_mlp() is not None


class _InFloat64(TorchFunctionMode):
    """Each of `functions` works in float64 where it is given float32, and still returns float32."""

    def __init__(self, functions: Sequence[Function]) -> None:
        super().__init__()
        self.functions = functions

    def __torch_function__(
        self,
        function: Function,
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if function not in self.functions or "out" in kwargs or not _has_float32(args):
            return function(*args, **kwargs)
        wide_kwargs = {name: _widened(value) for name, value in kwargs.items()}
        result = function(*[_widened(value) for value in args], **wide_kwargs)
        return _narrowed(result)


def _has_float32(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_has_float32(item) for item in value)
    return isinstance(value, Tensor) and value.dtype == torch.float32


def _widened(value: object) -> object:
    if isinstance(value, (list, tuple)):
        return [_widened(item) for item in value]
    if isinstance(value, Tensor) and value.dtype == torch.float32:
        return value.double()
    return value


def _narrowed(value: object) -> object:
    if isinstance(value, tuple):  # a recurrent network's output and states
        return tuple(_narrowed(item) for item in value)
    return value.float() if isinstance(value, Tensor) else value
