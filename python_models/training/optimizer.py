"""AdamW with clipping, on PyTorch's fused step.

The class `torch.optim.AdamW` imports the compiler, which takes longer than a small model's fit.
It also counts each parameter's steps in an operation of its own.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from python_models import devices
from python_models.errors import InputError
from python_models.model import Model

BETAS = (0.9, 0.99)
EPSILON = 1e-8


class Moments(NamedTuple):
    """What is kept of one parameter. The names are stored in checkpoints."""

    step: Tensor
    exp_avg: Tensor
    exp_avg_sq: Tensor


class Optimizer:
    """A step skips parameters without a gradient. Checkpoints number the decayed ones first."""

    def __init__(self, model: Model) -> None:
        self.settings = model.settings
        undecayed = {id(p) for p in model.undecayed()}
        self.weights: list[nn.Parameter] = list(model.parameters())
        self.weights.sort(key=lambda p: id(p) in undecayed)
        self.decayed_count = len(self.weights) - len(undecayed)
        self.steps = torch.zeros(len(self.weights), dtype=torch.float32, device=model.device)
        self.moments = [
            Moments(step, torch.zeros_like(p), torch.zeros_like(p))
            for step, p in zip(self.steps, self.weights, strict=True)
        ]

    def clear_gradients(self) -> None:
        for weights in self.weights:
            weights.grad = None

    def gradient_norm(self) -> Tensor:
        grads = [grad for p in self.weights if (grad := p.grad) is not None]
        if not grads:
            return self.steps.new_zeros(())
        return torch._utils._flatten_dense_tensors(grads).norm()

    def clipping(self, gradient_norm: Tensor) -> Tensor:
        """The divisor that brings gradients of this norm within the largest that is allowed."""
        return ((gradient_norm.float() + 1e-6) / self.settings.max_grad_norm).clamp(min=1)

    @torch.no_grad()
    def step(self, learning_rate: float, clipping: Tensor) -> None:
        grads = {n: grad for n, p in enumerate(self.weights) if (grad := p.grad) is not None}
        takes_step = tuple(n in grads for n in range(len(self.weights)))
        self.steps += devices.constant(takes_step, torch.float32, self.steps.device)
        decayed = [n for n in grads if n < self.decayed_count]
        undecayed = [n for n in grads if n >= self.decayed_count]
        for numbers, decay in ((decayed, self.settings.weight_decay), (undecayed, 0.0)):
            if not numbers:
                continue
            torch._fused_adamw_(
                [self.weights[n] for n in numbers],
                [grads[n] for n in numbers],
                [self.moments[n].exp_avg for n in numbers],
                [self.moments[n].exp_avg_sq for n in numbers],
                [],  # AMSGrad's maxima
                [self.moments[n].step for n in numbers],
                lr=learning_rate,
                beta1=BETAS[0],
                beta2=BETAS[1],
                weight_decay=decay,
                eps=EPSILON,
                amsgrad=False,
                maximize=False,
                grad_scale=clipping,
            )

    def state(self) -> dict[str, dict[str, Tensor]]:
        return {str(n): moments._asdict() for n, moments in enumerate(self.moments)}

    def restore(self, state: dict[str, dict[str, Tensor]]) -> None:
        """A parameter that has yet to take a step may be absent."""
        if unknown := state.keys() - self.state().keys():
            raise InputError(
                f"the checkpoint has a parameter {min(unknown)!r} that the model lacks"
            )
        for n, moments in enumerate(self.moments):
            for name, stored in state.get(str(n), {}).items():
                kept = moments._asdict().get(name)
                if kept is None or kept.shape != stored.shape:
                    raise InputError(f"the checkpoint's {name!r} does not fit parameter {n}")
                kept.copy_(stored)
