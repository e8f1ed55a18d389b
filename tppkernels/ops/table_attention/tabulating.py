"""For `torch.compile` on the CPU: an attention and the table of its lag kernels as one op."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from tppkernels.ops.attention import fused
from tppkernels.ops.attention.front_end import Call
from tppkernels.ops.attention.fused import (
    NUM_INPUTS,
    FusedAttention,
    OpArguments,
    OpContext,
    Variant,
)
from tppkernels.ops.attention.inputs import QKV, Inputs, Operands
from tppkernels.ops.lag_table.knots import Knots, Spacing
from tppkernels.ops.lag_table.networks import Networks
from tppkernels.ops.lag_table.tolerance import TOLERANCE
from tppkernels.ops.runtime import autograd, checks, modes, native
from tppkernels.ops.runtime.library import register
from tppkernels.ops.table_attention.far_tiles import Limits

_LIMITS = Limits(far_tolerance=TOLERANCE)
KEPT_PIECES = 256  # a table with more is built again for the backward pass
_PARAMETERS_INDEX = NUM_INPUTS  # of the networks' parameters among the op's arguments

Operands_co = TypeVar("Operands_co", covariant=True)


class Settings(Protocol[Operands_co]):
    """A named tuple of an attention's operands, but for the table, which the op makes itself."""

    @property
    def signed(self) -> bool: ...

    def types_by_name(self) -> dict[str, Tensor]:
        """The types that are looked up in the table, by the names that errors give them."""

    def with_table(self, table: Tensor, spacing: Spacing, limits: Limits) -> Operands_co: ...

    def __iter__(self) -> Iterator[object]: ...


class _Results(NamedTuple):
    out: Tensor
    log_normalizer: Tensor
    kept_table: Tensor  # the table, flat, if it fits; what follows it is never touched
    knots: Tensor  # float64: the unit, the octave bits and the pieces


_NUM_RESULTS = len(_Results._fields)


class _Kernel(Generic[Operands]):
    """One call, from the op's arguments. Gradients go to q, k, v and the networks' parameters."""

    results: _Results  # known after `forward`

    def __init__(self, attention: "TabulatingAttention[Operands]", arguments: OpArguments) -> None:
        parameters, names, log_lag, reach, *settings = arguments[NUM_INPUTS:]
        self.attention = attention
        self.name = attention.variant.name
        self.inputs = Inputs(*arguments[:NUM_INPUTS])
        self.networks = Networks([x.contiguous() for x in parameters], names, log_lag)
        self.reach: Tensor = reach
        self.settings = attention.make_settings(*settings)
        self.types = {name: x.contiguous() for name, x in self.settings.types_by_name().items()}
        self.used_types = tuple([x for x in self.types.values() if x.numel()])

    @property
    def learned(self) -> list[Tensor]:
        return [*self.inputs[:QKV], *self.networks.parameters]

    def _build_table(self) -> tuple[Tensor, Knots]:
        with torch.no_grad():
            return self.networks.table(self.reach.item(), self.settings.signed, self.used_types)

    def _saved_knots(self) -> Knots:
        unit, octave_bits, pieces = self.results.knots.tolist()
        return Knots(Spacing(unit, int(octave_bits)), int(pieces), self.settings.signed)

    def _saved_table(self, knots: Knots) -> Tensor:
        """The table of the forward pass. One that was too large to keep is built again."""
        pieces = 2 * knots.pieces if knots.signed else knots.pieces
        if pieces > KEPT_PIECES:
            table, _ = self._build_table()
            return table
        shape = self.networks.table_shape(pieces)
        return self.results.kept_table[: math.prod(shape)].view(shape)

    def empty_kept_table(self) -> Tensor:
        return self.inputs.q.new_empty(math.prod(self.networks.table_shape(KEPT_PIECES)))

    def forward(self, *learned: Tensor) -> Tensor:
        for name, types in self.types.items():
            checks.types_fit(name, types, self.networks.num_types())
        table, knots = self._build_table()
        operands = self.settings.with_table(table, knots.spacing, _LIMITS)
        out, log_normalizer = self.attention._forward("cpu", *self.inputs, *operands)

        kept_table = self.empty_kept_table()
        if table.shape[3] <= KEPT_PIECES:
            kept_table.as_strided(table.shape, table.stride()).copy_(table)
        knot_numbers = torch.tensor(
            [*knots.spacing, knots.pieces], dtype=torch.float64, device="cpu"
        )
        self.results = _Results(out, log_normalizer, kept_table, knot_numbers)
        return out

    def backward(self, grad: Tensor, output: Tensor, *learned: Tensor) -> list[Tensor]:
        knots = self._saved_knots()
        operands = self.settings.with_table(self._saved_table(knots), knots.spacing, _LIMITS)
        *qkv_grads, table_grad = self.attention._backward(
            grad, output, self.results.log_normalizer, "cpu", *self.inputs, *operands
        )
        return qkv_grads + self.networks.gradients(table_grad, knots, self.used_types)

    def reference(self, *learned: Tensor) -> Tensor:
        q, k, v, *parameters = learned
        knots = self._saved_knots()
        table = self.networks._replace(parameters=parameters).reference(knots)
        inputs = self.inputs._replace(q=q, k=k, v=v)
        operands = self.settings.with_table(table, knots.spacing, _LIMITS)
        with modes.full_precision(q.device):
            return self.attention.variant.reference(inputs, operands)


class TabulatingAttention(FusedAttention[Operands]):
    """An attention over a table. It also defines the ops `name_of_networks` and its backward.

    Their arguments are the fields of `Inputs` and of `Networks`, the reach, and the fields of the
    attention's `Settings`, whose class is `make_settings`.
    """

    def __init__(
        self, variant: Variant[Operands], make_settings: Callable[..., Settings[Operands]]
    ) -> None:
        super().__init__(variant)
        self.make_settings = make_settings
        networks = "Tensor[] parameters, str names, bool log_lag"
        settings = fused.schema(make_settings)
        arguments = f"{fused.schema(Inputs)}, {networks}, Tensor reach, {settings}"
        self.networks_op = register(
            f"{variant.name}_of_networks({arguments}) -> (Tensor, Tensor, Tensor, Tensor)",
            self._tabulate_and_attend,
            fake=self._result_shapes,
            backward=self._differentiate_networks,
            setup_context=self._save_networks,
        )
        results = fused.schema(_Results)
        self.networks_backward_op = register(
            f"{variant.name}_of_networks_backward(Tensor grad, {results}, {arguments}) -> Tensor[]",
            self._gradients,
            fake=self._gradient_shapes,
        )

    def of_networks(
        self, call: Call, networks: Networks, settings: Settings[Operands]
    ) -> tuple[Tensor, Tensor]:
        """Attends as if given the table of `networks`. The op checks the types against them."""
        qkv = [native.dense_rows(x, torch.float32) for x in call.inputs[:QKV]]
        out, log_normalizer, _, _ = self.networks_op(
            *qkv, *call.inputs[QKV:], *networks, call.reach, *settings
        )
        return out, log_normalizer

    def _tabulate_and_attend(self, *arguments: object) -> tuple[Tensor, ...]:
        kernel = _Kernel(self, arguments)
        kernel.forward()
        return tuple(kernel.results)

    def _result_shapes(self, *arguments: object) -> tuple[Tensor, ...]:
        kernel = _Kernel(self, arguments)
        inputs = kernel.inputs
        out, log_normalizer = fused.empty_outputs(inputs.q, inputs.v)
        knots = inputs.q.new_empty(3, dtype=torch.float64)
        return out, log_normalizer, kernel.empty_kept_table(), knots

    def _kernel_after_forward(self, results_and_arguments: OpArguments) -> _Kernel[Operands]:
        kernel = _Kernel(self, results_and_arguments[_NUM_RESULTS:])
        kernel.results = _Results(*results_and_arguments[:_NUM_RESULTS])
        return kernel

    def _gradients(self, grad: Tensor, *results_and_arguments: object) -> list[Tensor]:
        kernel = self._kernel_after_forward(results_and_arguments)
        return kernel.backward(grad, kernel.results.out)

    def _gradient_shapes(self, grad: Tensor, *results_and_arguments: object) -> list[Tensor]:
        kernel = self._kernel_after_forward(results_and_arguments)
        return fused.empty_grads([native.dense_rows(x) for x in kernel.learned])

    @staticmethod
    def _save_networks(ctx: OpContext, inputs: OpArguments, output: Sequence[Tensor]) -> None:
        """Saves the results, the arguments that are tensors, and then the list of parameters."""
        ctx.constants = [None if isinstance(x, Tensor | list) else x for x in inputs]
        tensors = [x if isinstance(x, Tensor) else None for x in inputs]
        ctx.save_for_backward(*output, *tensors, *inputs[_PARAMETERS_INDEX])
        ctx.mark_non_differentiable(*output[1:])  # all but `out`
        ctx.set_materialize_grads(False)

    def _differentiate_networks(
        self, ctx: OpContext, grad: Tensor, *_: object
    ) -> tuple[object, ...]:
        saved = ctx.saved_tensors
        first_parameter = _NUM_RESULTS + len(ctx.constants)
        results = saved[:_NUM_RESULTS]
        arguments = fused.restored_arguments(ctx.constants, saved[_NUM_RESULTS:first_parameter])
        arguments[_PARAMETERS_INDEX] = list(saved[first_parameter:])

        grads: Sequence[Tensor | None]
        if torch.is_grad_enabled() or modes.is_eager(grad):
            kernel = self._kernel_after_forward([*results, *arguments])
            grads = autograd.gradients(kernel, grad, kernel.results.out, *kernel.learned)
        else:
            grads = self.networks_backward_op(grad, *results, *arguments)
        argument_grads: list[object] = [None] * len(arguments)
        argument_grads[:QKV] = grads[:QKV]
        argument_grads[_PARAMETERS_INDEX] = list(grads[QKV:])
        return tuple(argument_grads)
