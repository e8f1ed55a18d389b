"""PyTorch's AdamW, with clipping and with a state that fits a checkpoint."""

import torch
from torch import Tensor

from python_models.errors import InputError
from python_models.model import Model

BETAS = (0.9, 0.99)


class Optimizer:
    """A step skips parameters without a gradient. Checkpoints number the decayed ones first."""

    def __init__(self, model: Model) -> None:
        self.model = model
        exempt = set(model.undecayed())
        decayed = [weights for weights in model.parameters() if weights not in exempt]
        undecayed = [weights for weights in model.parameters() if weights in exempt]
        self.weights = decayed + undecayed
        groups = [
            {"params": decayed, "weight_decay": model.settings.weight_decay},
            {"params": undecayed, "weight_decay": 0.0},
        ]
        self.adamw = torch.optim.AdamW(groups, betas=BETAS, fused=True)

    def clear_gradients(self) -> None:
        for weights in self.weights:
            weights.grad = None

    def gradient_norm(self) -> Tensor:
        grads = [grad for weights in self.weights if (grad := weights.grad) is not None]
        if not grads:
            return torch.zeros((), device=self.model.device)
        return torch._utils._flatten_dense_tensors(grads).norm()

    def clipping(self, gradient_norm: Tensor) -> Tensor:
        """The divisor that brings gradients of this norm within the largest that is allowed."""
        return ((gradient_norm.float() + 1e-6) / self.model.settings.max_grad_norm).clamp(min=1)

    def step(self, learning_rate: float, clipping: Tensor) -> None:
        for group in self.adamw.param_groups:
            group["lr"] = learning_rate
        # The fused step divides by this, as for `GradScaler`. So clipping needs no pass of its own.
        self.adamw.grad_scale = clipping  # type: ignore[attr-defined]
        self.adamw.step()

    def state(self) -> dict[str, dict[str, Tensor]]:
        """By the parameter's number. One that has yet to take a step is absent."""
        return {str(number): state for number, state in self.adamw.state_dict()["state"].items()}

    def restore(self, state: dict[str, dict[str, Tensor]]) -> None:
        """Checks each shape, since the fused step would write past the end of a smaller tensor."""
        numbered = {str(number): weights for number, weights in enumerate(self.weights)}
        for number, stored in state.items():
            if number not in numbered:
                raise InputError(f"the checkpoint has a parameter {number!r} that the model lacks")
            weights = numbered[number]
            restored = {
                "step": weights.new_zeros((), dtype=torch.float32),
                "exp_avg": torch.zeros_like(weights),
                "exp_avg_sq": torch.zeros_like(weights),
            }
            for name, values in stored.items():
                if name not in restored or restored[name].shape != values.shape:
                    raise InputError(f"the checkpoint's {name!r} does not fit parameter {number}")
                restored[name].copy_(values)
            self.adamw.state[weights] = restored
