"""Joins a kernel to autograd. What its backward pass cannot give comes from its reference."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from tppkernels.ops.runtime import backends, modes


class Kernel(Protocol):
    """One call of a kernel. It holds every argument but the tensors that get gradients."""

    name: str

    def forward(self, *inputs: Tensor) -> Tensor: ...

    def backward(self, grad: Tensor, output: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
        """The gradient of each input."""

    def reference(self, *inputs: Tensor) -> Tensor:
        """`forward` in plain PyTorch."""


class WithoutOutput:
    """The base of a kernel whose backward pass does not read its output.

    The output is not saved, so the caller may change it in place. `backward` gets an empty tensor.
    """


class _Context(Protocol):
    kernel: Kernel
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


def run(kernel: Kernel, *inputs: Tensor) -> Tensor:
    """The kernel's result, as one node of the graph if gradients are on."""
    if torch.is_grad_enabled():
        return _apply_forward(kernel, *inputs)
    return kernel.forward(*inputs)


class Pending(NamedTuple):
    """A kernel's result that autograd has not seen yet.

    A node of the graph costs as much as a small kernel does. So a result may be tried and dropped
    without one, or share the node of the kernel that takes it. GSM's features are pending on the
    spectrum, and both the queries and the keys use them. So `features.passed_to(attention, q, k, v,
    uses=2)` makes one node, from q, k, v and the spectrum to the result.
    """

    value: Tensor
    kernel: Kernel
    inputs: tuple[Tensor, ...]

    def recorded(self) -> Tensor:
        """The value, with a node of its own."""
        return self.passed_to(_Copy(self.kernel.name), uses=1)

    def passed_to(self, last: Kernel, *others: Tensor, uses: int) -> Tensor:
        """`run(last, *others, value, ...)`, with the value `uses` times."""
        return run(_Chain(self, last, len(others), uses), *others, *self.inputs)


class _Copy:
    """A kernel that returns a copy of its input."""

    def __init__(self, name: str) -> None:
        self.name = name

    def forward(self, *inputs: Tensor) -> Tensor:
        return inputs[0].clone()

    def backward(self, grad: Tensor, output: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
        return [grad]

    reference = forward


class _Chain:
    """Two kernels as one: the first one's pending value goes into the last.

    Its inputs are the last kernel's `num_others` other inputs, and then those of the first.
    """

    def __init__(self, pending: Pending, last: Kernel, num_others: int, uses: int) -> None:
        self.name = last.name
        self.first = pending.kernel
        self.values = (pending.value,) * uses
        self.last = last
        self.num_others = num_others

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.last.forward(*inputs[: self.num_others], *self.values)

    def backward(self, grad: Tensor, output: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
        split = self.num_others
        last_grads = self.last.backward(grad, output, *inputs[:split], *self.values)
        value_grad = last_grads[split]
        for grad_of_further_use in last_grads[split + 1 :]:
            value_grad += grad_of_further_use
        first_grads = self.first.backward(value_grad, self.values[0], *inputs[split:])
        return *last_grads[:split], *first_grads

    def reference(self, *inputs: Tensor) -> Tensor:
        value = self.first.reference(*inputs[self.num_others :])
        values = [value] * len(self.values)
        return self.last.reference(*inputs[: self.num_others], *values)


def gradients(
    kernel: Kernel, grad: Tensor, output: Tensor, *inputs: Tensor
) -> Sequence[Tensor | None]:
    """The gradient of each input: from the kernel, unless `grad` is batched or has a tangent."""
    if modes.is_transformed() or torch._C._functorch.is_legacy_batchedtensor(grad):
        backends.warn_of_reference(kernel.name, "its gradient is batched or has a tangent")
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            aliases = _aliases(inputs)
            return _pull_back([kernel.reference(*aliases)], aliases, [grad], create_graph)
    if torch.is_grad_enabled():
        return _Backward.apply(kernel, grad, output.detach(), *inputs)
    return kernel.backward(grad, output, *inputs)


def _aliases(tensors: Sequence[Tensor]) -> list[Tensor]:
    """A new node for each, so that each gets its own gradient even if two are one tensor."""
    return [x.view_as(x) for x in tensors]


def _pull_back(
    outputs: Sequence[Tensor | None],
    inputs: Sequence[Tensor],
    grads: Sequence[Tensor],
    create_graph: bool,
) -> list[Tensor | None]:
    """`torch.autograd.grad`, where any output or input may be without a gradient."""
    sources = [
        (output, grad)
        for output, grad in zip(outputs, grads, strict=True)
        if output is not None and output.requires_grad
    ]
    input_grads = torch.autograd.grad(
        [output for output, _ in sources],
        [x for x in inputs if x.requires_grad],
        [grad for _, grad in sources],
        create_graph=create_graph,
        allow_unused=True,
    )
    remaining = iter(input_grads)
    return [next(remaining) if x.requires_grad else None for x in inputs]


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, kernel: Kernel, *inputs: Tensor) -> Tensor:
        output = kernel.forward(*inputs)
        ctx.kernel = kernel
        saved_output = output.new_empty(0) if isinstance(kernel, WithoutOutput) else output
        ctx.save_for_backward(saved_output, *inputs)
        return output

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *gradients(ctx.kernel, grad, *ctx.saved_tensors)


# `_Forward.apply` without its Python wrapper. Only `torch.func` needs that, and no kernel runs
# under it.
_apply_forward = super(torch.autograd.Function, _Forward).apply


class _Backward(torch.autograd.Function):
    """For create_graph=True. The reference runs only if the gradients are differentiated."""

    @staticmethod
    def forward(
        ctx: _Context, kernel: Kernel, grad: Tensor, output: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.kernel = kernel
        ctx.save_for_backward(grad, *inputs)
        return tuple(kernel.backward(grad, output, *inputs))

    @staticmethod
    def backward(ctx: _Context, *grad_grads: Tensor) -> tuple[Tensor | None, ...]:
        backends.warn_of_reference(ctx.kernel.name, "the kernels have no second derivative")
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            grad, *inputs = _aliases(ctx.saved_tensors)
            output = ctx.kernel.reference(*inputs)
            first_grads = _pull_back([output], inputs, [grad], create_graph=True)
            second_grads = _pull_back(first_grads, [grad, *inputs], grad_grads, create_graph)
        grad_of_grad, *input_grads = second_grads
        return None, grad_of_grad, None, *input_grads
