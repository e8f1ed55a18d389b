"""For `torch.compile` on the CPU: an attention and the table of its lag kernels as one op."""

import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, get_type_hints

import torch
from torch import Tensor

from tppkernels.ops.attention import fused
from tppkernels.ops.attention.front_end import Call
from tppkernels.ops.attention.fused import FusedAttention, Variant
from tppkernels.ops.attention.inputs import Inputs, Operands
from tppkernels.ops.lag_table.knots import Knots, Spacing
from tppkernels.ops.lag_table.networks import Networks
from tppkernels.ops.runtime import autograd, checks, modes, native
from tppkernels.ops.runtime.library import register

KEPT_PIECES = 256  # a table with more is built again for the backward pass
_OF_TABLE = ("table", "unit", "octave_bits")  # the operands that the op makes itself
_INPUTS = len(Inputs._fields)


class _Results(NamedTuple):
    out: Tensor
    log_normalizer: Tensor
    kept: Tensor  # the table, flat, if it fits; what follows it is never touched
    knots: Tensor  # float64: the unit, the octave bits and the pieces


class _Kernel(Generic[Operands]):
    """One call, from the op's arguments. Gradients go to q, k, v and the networks' parameters."""

    results: _Results  # known after `forward`

    def __init__(
        self, attention: "TabulatingAttention[Operands]", arguments: Sequence[Any]
    ) -> None:
        parameters, names, log_lag, self.reach, *others = arguments[_INPUTS:]
        self.attention = attention
        self.name = attention.variant.name
        self.inputs = Inputs(*arguments[:_INPUTS])
        self.networks = Networks([x.contiguous() for x in parameters], names, log_lag)
        self.others = dict(zip(attention.others, others, strict=True))
        self.signed: bool = self.others["signed"]
        key_types = self.others["key_types"]
        query_types = self.others.get("query_types", key_types)
        self.types = {"types": key_types.contiguous()}  # by the names that errors give them
        if query_types is not key_types:
            self.types["query_types"] = query_types.contiguous()
        self.occurring = tuple([x for x in self.types.values() if x.numel()])

    @property
    def learned(self) -> list[Tensor]:
        return [*self.inputs[:3], *self.networks.parameters]

    def _operands(self, table: Tensor, knots: Knots) -> Operands:
        unit, bits = knots.spacing
        operands = self.attention.variant.operands
        return operands(table=table, unit=unit, octave_bits=bits, **self.others)

    def _table(self) -> tuple[Tensor, Knots]:
        with torch.no_grad():
            return self.networks.table(self.reach.item(), self.signed, self.occurring)

    def _table_shape(self, pieces: int) -> tuple[int, ...]:
        heads, types, _, _ = self.networks.parameters[0].shape
        return len(self.networks.names.split()), heads, types, pieces, 4

    def _knots(self) -> Knots:
        unit, bits, pieces = self.results.knots.tolist()
        return Knots(Spacing(unit, int(bits)), int(pieces), self.signed)

    def empty_kept(self) -> Tensor:
        return self.inputs.q.new_empty(math.prod(self._table_shape(KEPT_PIECES)))

    def forward(self, *learned: Tensor) -> Tensor:
        num_types = self.networks.parameters[0].shape[1]
        for name, types in self.types.items():
            checks.types_fit(name, types, num_types)
        table, knots = self._table()
        results = self.attention._forward("cpu", *self.inputs, *self._operands(table, knots))
        kept = self.empty_kept()
        if table.shape[3] <= KEPT_PIECES:
            kept.as_strided(table.shape, table.stride()).copy_(table)
        layout = torch.tensor([*knots.spacing, knots.pieces], dtype=torch.float64, device="cpu")
        self.results = _Results(*results, kept, layout)
        return self.results.out

    def backward(self, grad: Tensor, output: Tensor, *learned: Tensor) -> list[Tensor]:
        knots = self._knots()
        pieces = knots.pieces * (2 if knots.signed else 1)
        if pieces <= KEPT_PIECES:
            shape = self._table_shape(pieces)
            table = self.results.kept[: math.prod(shape)].view(shape)
        else:
            table, _ = self._table()
        arguments = (*self.inputs, *self._operands(table, knots))
        *of_heads, of_table = self.attention._backward(
            grad, output, self.results.log_normalizer, "cpu", *arguments
        )
        return of_heads + self.networks.gradients(of_table, knots, self.occurring)

    def reference(self, *learned: Tensor) -> Tensor:
        q, k, v, *parameters = learned
        knots = self._knots()
        table = self.networks._replace(parameters=parameters).reference(knots)
        inputs = self.inputs._replace(q=q, k=k, v=v)
        with modes.full_precision(q.device):
            return self.attention.variant.reference(inputs, self._operands(table, knots))


class _OpContext(Protocol):
    constants: list[object]
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...

    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...


class TabulatingAttention(FusedAttention[Operands]):
    """An attention over a table. It also defines the ops `name_of_networks` and its backward.

    Their arguments are the fields of `Inputs` and of `Networks`, the reach, and the `others`.
    """

    def __init__(self, variant: Variant[Operands]) -> None:
        super().__init__(variant)
        hints = get_type_hints(variant.operands)
        self.others = [name for name in hints if name not in _OF_TABLE]
        others = ", ".join(f"{fused.SCHEMA_TYPES[hints[name]]} {name}" for name in self.others)
        networks = "Tensor[] parameters, str names, bool log_lag"
        arguments = f"{fused.schema(Inputs)}, {networks}, Tensor reach, {others}"
        self.networks_op = register(
            f"{variant.name}_of_networks({arguments}) -> (Tensor, Tensor, Tensor, Tensor)",
            self._tabulate_and_attend,
            self._result_shapes,
            self._differentiate_networks,
            self._save_networks,
        )
        results = fused.schema(_Results)
        self.networks_backward_op = register(
            f"{variant.name}_of_networks_backward(Tensor grad, {results}, {arguments}) -> Tensor[]",
            self._gradients,
            self._gradient_shapes,
        )

    def of_networks(self, call: Call, networks: Networks, *others: object) -> tuple[Tensor, Tensor]:
        """As a call with their table. The op checks the types against the networks itself."""
        heads = [native.dense_rows(x, torch.float32) for x in call.inputs[:3]]
        out, log_normalizer, _, _ = self.networks_op(
            *heads, *call.inputs[3:], *networks, call.reach, *others
        )
        return out, log_normalizer

    def _tabulate_and_attend(self, *arguments: object) -> tuple[Tensor, ...]:
        kernel = _Kernel(self, arguments)
        kernel.forward()
        return tuple(kernel.results)

    def _result_shapes(self, *arguments: object) -> tuple[Tensor, ...]:
        kernel = _Kernel(self, arguments)
        q, _, v, *_ = kernel.inputs
        knots = q.new_empty(3, dtype=torch.float64)
        return *fused.empty_outputs(q, v), kernel.empty_kept(), knots

    def _after_forward(self, arguments: Sequence[Any]) -> _Kernel[Operands]:
        """From the results, and then the op's arguments."""
        count = len(_Results._fields)
        kernel = _Kernel(self, arguments[count:])
        kernel.results = _Results(*arguments[:count])
        return kernel

    def _gradients(self, grad: Tensor, *arguments: object) -> list[Tensor]:
        kernel = self._after_forward(arguments)
        return kernel.backward(grad, kernel.results.out)

    def _gradient_shapes(self, grad: Tensor, *arguments: object) -> list[Tensor]:
        learned = self._after_forward(arguments).learned
        return fused.empty_grads([native.dense_rows(x) for x in learned])

    @staticmethod
    def _save_networks(ctx: _OpContext, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        ctx.constants = [None if isinstance(x, Tensor | list) else x for x in inputs]
        tensors = [x if isinstance(x, Tensor) else None for x in inputs]
        ctx.save_for_backward(*output, *tensors, *inputs[_INPUTS])
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    def _differentiate_networks(
        self, ctx: _OpContext, grad: Tensor, *_: object
    ) -> tuple[object, ...]:
        saved = ctx.saved_tensors
        after_results = len(_Results._fields)
        after_arguments = after_results + len(ctx.constants)
        results = saved[:after_results]
        pairs = zip(ctx.constants, saved[after_results:after_arguments], strict=True)
        arguments: list[object] = [constant if x is None else x for constant, x in pairs]
        arguments[_INPUTS] = list(saved[after_arguments:])
        grads: Sequence[Tensor | None]
        if torch.is_grad_enabled() or modes.is_eager(grad):
            kernel = self._after_forward([*results, *arguments])
            grads = autograd.gradients(kernel, grad, kernel.results.out, *kernel.learned)
        else:
            grads = self.networks_backward_op(grad, *results, *arguments)
        of_arguments: list[object] = [None] * len(arguments)
        of_arguments[:3] = grads[:3]
        of_arguments[_INPUTS] = list(grads[3:])
        return tuple(of_arguments)
