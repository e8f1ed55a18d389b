"""AdamW with clipping, on PyTorch's fused step.

The class `torch.optim.AdamW` imports the compiler, which takes longer than a small model's fit.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from python_models.errors import InputError
from python_models.model import Model

BETAS = (0.9, 0.99)
EPSILON = 1e-8


class Moments(NamedTuple):
    """What is kept of one parameter. The names are stored in checkpoints."""

    step: Tensor
    exp_avg: Tensor
    exp_avg_sq: Tensor

    @classmethod
    def at_start(cls, weights: Tensor) -> "Moments":
        step = weights.new_zeros((), dtype=torch.float32)
        return cls(step, torch.zeros_like(weights), torch.zeros_like(weights))


class Optimizer:
    """A parameter without a gradient sits a step out. Checkpoints number the decayed ones first."""

    def __init__(self, model: Model) -> None:
        self.settings = model.settings
        undecayed = {id(p) for p in model.undecayed()}
        self.weights: list[nn.Parameter] = sorted(
            model.parameters(), key=lambda p: id(p) in undecayed
        )
        self.decayed_count = len(self.weights) - len(undecayed)
        self.moments: dict[int, Moments] = {}

    def gradient_norm(self) -> Tensor:
        grads = [p.grad.flatten() for p in self.weights if p.grad is not None]
        return torch.cat(grads).norm() if grads else self.weights[0].new_zeros(())

    @torch.no_grad()
    def step(self, learning_rate: float, gradient_norm: Tensor) -> None:
        divisor = ((gradient_norm.float() + 1e-6) / self.settings.max_grad_norm).clamp(min=1)
        decayed = range(self.decayed_count)
        undecayed = range(self.decayed_count, len(self.weights))
        self._move(decayed, learning_rate, self.settings.weight_decay, divisor)
        self._move(undecayed, learning_rate, 0.0, divisor)

    def _move(self, numbers: range, learning_rate: float, decay: float, divisor: Tensor) -> None:
        grads = {n: grad for n in numbers if (grad := self.weights[n].grad) is not None}
        for n in grads:
            if n not in self.moments:
                self.moments[n] = Moments.at_start(self.weights[n])
        moments = [self.moments[n] for n in grads]
        adamw(
            [self.weights[n] for n in grads],
            list(grads.values()),
            exp_avgs=[x.exp_avg for x in moments],
            exp_avg_sqs=[x.exp_avg_sq for x in moments],
            max_exp_avg_sqs=[],
            state_steps=[x.step for x in moments],
            fused=True,
            grad_scale=divisor,
            amsgrad=False,
            beta1=BETAS[0],
            beta2=BETAS[1],
            lr=learning_rate,
            weight_decay=decay,
            eps=EPSILON,
            maximize=False,
        )

    def state(self) -> dict[str, dict[str, Tensor]]:
        return {str(n): moments._asdict() for n, moments in self.moments.items()}

    def restore(self, state: dict[str, dict[str, Tensor]]) -> None:
        """Raises an InputError if `state` belongs to another model."""
        for number, named in state.items():
            n = int(number)
            if not 0 <= n < len(self.weights) or set(named) != set(Moments._fields):
                raise InputError(
                    f"the checkpoint's optimizer does not fit the model's parameter {n}"
                )
            self.moments[n] = Moments.at_start(self.weights[n])
            for name, kept in self.moments[n]._asdict().items():
                if named[name].shape != kept.shape:
                    raise InputError(f"the checkpoint's {name} of parameter {n} has another shape")
                kept.copy_(named[name])
