"""Joins an attention's kernels to autograd, and registers them for tracers and compilers."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, cast, get_type_hints

import torch
from torch import Tensor

from tppkernels.ops.attention import cpu, joined
from tppkernels.ops.attention.front_end import Call
from tppkernels.ops.attention.inputs import QKV, Inputs, Launch, Operands, SplitTimes
from tppkernels.ops.runtime import autograd, modes, native, precision
from tppkernels.ops.runtime.library import register
from tppkernels.ops.timeline import layout_triton
from tppkernels.ops.timeline.layout import Events, of_first_keys, sequence_bounds
from tppkernels.ops.timeline.timeline import Timeline

_SCHEMA_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    float: "float",
    int: "int",
    bool: "bool",
}
NUM_INPUTS = len(Inputs._fields)

OpArguments = Sequence[Any]  # of a registered op: one flat list, whose types its schema gives


class Variant(NamedTuple, Generic[Operands]):
    """One attention. Its folder in `ops` has its name, and holds its Triton launcher."""

    name: str
    operands: Callable[..., Operands]  # a named tuple
    num_learned: int  # how many of the first operands get gradients
    reference: Callable[[Inputs, Operands], Tensor]
    op_suffix: str = ""  # tells the registered ops of two variants of one name apart


class _Kernel(Generic[Operands]):
    """One call, as `autograd.Kernel` asks. It is given q, k, v and the learned operands."""

    log_normalizer: Tensor  # known after `forward`

    def __init__(
        self,
        variant: Variant[Operands],
        backend: str,
        inputs: Inputs,
        operands: Operands,
        joins_grads: bool = False,
        split_times: SplitTimes | None = None,
    ) -> None:
        self.variant = variant
        self.name = variant.name
        self.backend = backend
        # Autograd holds q, k, v and the learned operands, so that checkpointing can free them.
        self.fixed_inputs = inputs[QKV:]
        self.fixed_operands = operands[variant.num_learned :]
        self.version = _version(inputs)
        # See joined.py. It is for direct calls: a registered op's results must not share memory.
        self.joins_grads = joins_grads
        self.split_times = split_times

    def _arguments(self, tensors: Sequence[Tensor]) -> tuple[Inputs, Operands]:
        q, k, v, *learned = tensors
        inputs = Inputs(q, k, v, *self.fixed_inputs)
        return inputs, self.variant.operands(*learned, *self.fixed_operands)

    def _launch(self, work: Launch[Operands]) -> None:
        if self.backend == "cpu":
            cpu.launch(self.name, work)
        else:
            importlib.import_module(f"tppkernels.ops.{self.name}.triton").launch(work)

    def forward(self, *tensors: Tensor) -> Tensor:
        inputs, operands = self._arguments(tensors)
        out, self.log_normalizer = empty_outputs(inputs.q, inputs.v)
        if out.numel() and inputs.k.numel():
            self._launch(
                Launch(inputs, operands, out, self.log_normalizer, None, [], self.split_times)
            )
        else:
            out.zero_()
            self.log_normalizer.fill_(-torch.inf)
        return out

    def backward(self, grad: Tensor, output: Tensor, *tensors: Tensor) -> list[Tensor]:
        inputs, operands = self._arguments(tensors)
        if _version(inputs) != self.version:
            raise RuntimeError(f"the Timeline of {self.name} was changed before its backward pass")
        qkv_grads = joined.empty_like(tensors[:QKV]) if self.joins_grads else None
        grads = qkv_grads + empty_grads(tensors[QKV:]) if qkv_grads else empty_grads(tensors)
        if output.numel() == 0 or inputs.k.numel() == 0:
            return [x.zero_() for x in grads]
        grad = native.dense_rows(grad)
        self._launch(
            Launch(inputs, operands, output, self.log_normalizer, grad, grads, self.split_times)
        )
        return grads

    def reference(self, *tensors: Tensor) -> Tensor:
        inputs, operands = self._arguments(tensors)
        with modes.full_precision(inputs.q.device):
            return self.variant.reference(inputs, operands).to(inputs.q.dtype)


def _empty_heads(like: Tensor, dim: int) -> Tensor:
    """[B, H, L, dim]. Stored as [B, L, H, dim] if `like` is, so that merging its heads is free."""
    batch, heads, length, _ = like.shape
    if like.is_contiguous() or like.stride(1) >= like.stride(2):
        return like.new_empty(batch, heads, length, dim)
    return like.new_empty(batch, length, heads, dim).transpose(1, 2)


def empty_outputs(q: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """The result, and the log of its normaliser."""
    batch, heads, queries, _ = q.shape
    return _empty_heads(q, v.shape[3]), q.new_empty(batch, heads, queries, dtype=torch.float32)


def empty_grads(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Of q, k and v, and of the learned operands, which are contiguous."""
    return [
        torch.empty_like(x) if x.is_contiguous() else _empty_heads(x, x.shape[3]) for x in tensors
    ]


def _split_times(inputs: Inputs, keys: Timeline) -> SplitTimes | None:
    """For both passes of an eager call on Triton. None if there is no pair to attend to."""
    query_times = inputs.query_times
    key_times = inputs.key_times
    if query_times.numel() == 0 or key_times.numel() == 0:
        return None
    layout = keys.triton_layout()
    if layout is not None and key_times is keys.times:  # a layer may have rescaled them
        of_keys = layout.split_times
    else:
        of_keys = layout_triton.split_times(Events(key_times, offsets=keys.offsets), key_times)
    if query_times is key_times:
        return SplitTimes(of_keys, of_keys)
    return SplitTimes(layout_triton.split_times(Events(query_times), key_times), of_keys)


def _with_times_from_zero(inputs: Inputs, offsets: Tensor) -> Inputs:
    """Each packed sequence starts at 0, as Triton holds times less exactly than float64 does."""
    start, _ = sequence_bounds(Events(inputs.key_times, offsets=offsets))
    origins = inputs.key_times.gather(1, start)
    key_times = query_times = inputs.key_times - origins
    if inputs.query_times is not inputs.key_times:
        query_times = inputs.query_times - of_first_keys(origins, inputs.ranges)
    return inputs._replace(query_times=query_times, key_times=key_times)


def _version(inputs: Inputs) -> int:
    """It rises when `Timeline.copy_` writes. Autograd does not watch these tensors."""
    times = inputs.key_times
    ranges = inputs.ranges
    of_times = 0 if times.is_inference() else times._version
    return of_times + (0 if ranges.is_inference() else ranges._version)


def kernel_dtype(dtype: torch.dtype, backend: str) -> torch.dtype:
    """The CPU kernels take float32 alone, and Triton's interpreter multiplies bfloat16 wrongly."""
    if backend == "cpu" or precision.is_wrong_in_interpreter(dtype):
        return torch.float32
    return dtype


def schema(fields: object) -> str:
    """The fields of a named tuple's class, as the arguments in an op's schema."""
    defaults = getattr(fields, "_field_defaults", {})
    arguments = []
    for name, kind in get_type_hints(fields).items():
        default = f"={defaults[name]}" if name in defaults else ""
        arguments.append(f"{_SCHEMA_TYPES[kind]} {name}{default}")
    return ", ".join(arguments)


class OpContext(Protocol):
    """What autograd keeps from a registered op's forward pass."""

    constants: list[object]  # the arguments, with None in place of each tensor
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...

    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...


def restored_arguments(
    constants: Sequence[object], tensors: Sequence[Tensor | None]
) -> list[object]:
    """An op's arguments, from the two lists that they were saved in. Each has None in its gaps."""
    pairs = zip(constants, tensors, strict=True)
    return [constant if tensor is None else tensor for constant, tensor in pairs]


class FusedAttention(Generic[Operands]):
    """Runs a variant's kernels. It defines the ops `name` and `name_backward`.

    Their arguments are the back end, the fields of `Inputs`, and those of the operands.
    """

    def __init__(self, variant: Variant[Operands]) -> None:
        self.variant = variant
        name = variant.name + variant.op_suffix
        arguments = f"str backend, {schema(Inputs)}, {schema(variant.operands)}"
        results = "Tensor grad_out, Tensor out, Tensor log_normalizer"
        self.op = register(
            f"{name}({arguments}) -> (Tensor, Tensor)",
            self._forward,
            fake=lambda backend, q, k, v, *_: empty_outputs(q, v),
            backward=self._differentiate,
            setup_context=self._save,
        )
        self.backward_op = register(
            f"{name}_backward({results}, {arguments}) -> Tensor[]",
            self._backward,
            fake=self._backward_shapes,
        )

    def __call__(
        self, call: Call, operands: Operands, pending: autograd.Pending | None = None
    ) -> tuple[Tensor, Tensor]:
        """The result, and the log of its normaliser.

        If `pending` is given, every learned operand must be `pending.value`.
        """
        inputs = call.inputs
        is_triton = call.backend == "triton"
        dtype = kernel_dtype(inputs.q.dtype, call.backend)
        q = native.dense_rows(inputs.q, dtype)
        k = native.dense_rows(inputs.k, dtype)
        v = native.dense_rows(inputs.v, dtype)
        # Splitting the times does this itself, but only for eager queries that are the keys.
        is_split_by_sequence = call.is_eager and call.queries is call.keys
        if is_triton and call.keys.offsets is not None and not is_split_by_sequence:
            inputs = _with_times_from_zero(inputs, call.keys.offsets)
        if not call.is_eager:
            return self.op(call.backend, q, k, v, *inputs[QKV:], *operands)
        # The registered op's autograd wrapper costs as much as a small attention does.
        split_times = _split_times(inputs, call.keys) if is_triton else None
        kernel = _Kernel(
            self.variant, call.backend, inputs, operands, joins_grads=True, split_times=split_times
        )
        if pending is not None:
            out = pending.passed_to(kernel, q, k, v, uses=self.variant.num_learned)
        else:
            learned = cast("tuple[Tensor, ...]", operands[: self.variant.num_learned])
            out = autograd.run(kernel, q, k, v, *learned)
        return out, kernel.log_normalizer

    @property
    def _learned_places(self) -> slice:
        """Where the learned operands lie among the op's arguments after the back end."""
        return slice(NUM_INPUTS, NUM_INPUTS + self.variant.num_learned)

    def _kernel(
        self, backend: str, arguments: OpArguments
    ) -> tuple[_Kernel[Operands], list[Tensor]]:
        """From an op's arguments: the kernel, and the tensors that get gradients."""
        # A compiler may hand over any strides.
        qkv = [native.dense_rows(x) for x in arguments[:QKV]]
        others = [x.contiguous() if isinstance(x, Tensor) else x for x in arguments[QKV:]]
        arguments = [*qkv, *others]
        inputs = Inputs(*arguments[:NUM_INPUTS])
        operands = self.variant.operands(*arguments[NUM_INPUTS:])
        learned = arguments[self._learned_places]
        return _Kernel(self.variant, backend, inputs, operands), [*qkv, *learned]

    def _forward(self, backend: str, *arguments: object) -> tuple[Tensor, Tensor]:
        if modes.is_transformed():
            raise RuntimeError(f"a traced {self.variant.name} cannot run under forward-mode AD")
        kernel, tensors = self._kernel(backend, arguments)
        return kernel.forward(*tensors), kernel.log_normalizer

    def _backward(
        self, grad: Tensor, out: Tensor, log_normalizer: Tensor, backend: str, *arguments: object
    ) -> list[Tensor]:
        kernel, tensors = self._kernel(backend, arguments)
        kernel.log_normalizer = log_normalizer.contiguous()
        return kernel.backward(grad, native.dense_rows(out), *tensors)

    def _backward_shapes(
        self, grad: Tensor, out: Tensor, log_normalizer: Tensor, backend: str, *arguments: object
    ) -> list[Tensor]:
        _, tensors = self._kernel(backend, arguments)
        return empty_grads(tensors)

    @staticmethod
    def _save(ctx: OpContext, inputs: Sequence[object], output: tuple[Tensor, Tensor]) -> None:
        out, log_normalizer = output
        ctx.constants = [None if isinstance(x, Tensor) else x for x in inputs]
        tensors = [x if isinstance(x, Tensor) else None for x in inputs]
        ctx.save_for_backward(out, log_normalizer, *tensors)
        ctx.mark_non_differentiable(log_normalizer)

    def _differentiate(self, ctx: OpContext, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        out, log_normalizer, *saved = ctx.saved_tensors
        backend, *arguments = restored_arguments(ctx.constants, saved)
        grads: Sequence[Tensor | None]
        if torch.is_grad_enabled() or modes.is_eager(grad):
            kernel, tensors = self._kernel(str(backend), arguments)
            kernel.log_normalizer = log_normalizer
            grads = autograd.gradients(kernel, grad, out, *tensors)
        else:
            grads = self.backward_op(grad, out, log_normalizer, str(backend), *arguments)
        argument_grads: list[Tensor | None] = [None] * len(arguments)
        argument_grads[:QKV] = grads[:QKV]
        argument_grads[self._learned_places] = grads[QKV:]
        return None, *argument_grads  # the back end has none
