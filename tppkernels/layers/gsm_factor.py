"""One parameter of the GSM kernel, as a function of time."""

import math

import torch
from torch import Tensor, nn

from tppkernels.layers.full_precision import FullPrecisionBuffers, buffer_dtype

FORMS = ("varying", "constant", "removed")
LEAST_LENGTHSCALE = 1e-6  # which is added to that factor


class SmallLinear(nn.Linear):
    """Its output starts near 0."""

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.weight.mul_(0.1)
        self.bias.zero_()


class Factor(FullPrecisionBuffers):
    """Times [..., 1] -> [..., M]. It starts near `start`, and stays at it if it is "removed"."""

    start: Tensor

    def __init__(self, form: str, start: Tensor, width: int, relu: bool) -> None:
        super().__init__()
        self.form = form
        self.relu = relu
        self.first_values = start.tolist()
        self.register_buffer("start", torch.tensor(self.first_values, dtype=buffer_dtype()))
        if form == "constant":
            self.value = nn.Parameter(torch.zeros(len(start)))
        elif form == "varying":
            self.hidden = nn.Linear(1, width)
            self.last = SmallLinear(width, len(start))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.start.copy_(self.start.new_tensor(self.first_values))
        if self.form == "constant":
            self.value.zero_()

    def forward(self, x: Tensor) -> Tensor:
        if self.form == "removed":
            return self.start.expand(*x.shape[:-1], -1)
        if self.form == "constant":
            raw = self.value.expand(*x.shape[:-1], -1)
        else:
            activation = torch.relu if self.relu else torch.tanh
            raw = self.last(activation(self.hidden(x)))
        raw = raw.to(self.start.dtype)
        # Softplus has a gradient everywhere. A ReLU that reaches 0 stays there.
        gain = torch.relu(1 + raw) if self.relu else nn.functional.softplus(raw) / math.log(2)
        return self.start * gain
