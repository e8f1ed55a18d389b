"""What a model's `prepare` starts its layers at."""

import numpy as np
import torch
from torch import Tensor, nn

from python_models.data.sequences import Sequences


def type_shares(train: Sequences, num_types: int) -> Tensor:
    """[K]: how common each type is, never 0."""
    counts = np.bincount(train.types[train.scored()], minlength=num_types)[:num_types] + 0.5
    return torch.tensor(counts / counts.sum()).float()


def start_at(linear: nn.Linear, bias: Tensor) -> None:
    """Makes a layer start near a constant, the best one that ignores the history."""
    with torch.no_grad():
        linear.weight.mul_(0.1)
        linear.bias.copy_(bias)


def inverse_softplus(rates: Tensor) -> Tensor:
    return rates.expm1().log()
