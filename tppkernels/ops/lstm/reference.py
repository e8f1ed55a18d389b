"""One layer of an LSTM, as `torch.nn.LSTM` defines it."""

from typing import NamedTuple

import torch
from torch import Tensor


class Weights(NamedTuple):
    """The rows are those of the input, forget, candidate and output gates."""

    of_inputs: Tensor  # [4 units, inputs]
    of_hidden: Tensor  # [4 units, units]
    bias: Tensor  # [4 units]


class State(NamedTuple):
    """[B, units] at one step, or [B, L, units] after each."""

    hidden: Tensor
    cells: Tensor


def lstm(x: Tensor, weights: Weights, start: State | None = None) -> State:
    """The state after each step of x [B, L, inputs]. By default it starts from zeros."""
    zeros = x.new_zeros(len(x), weights.of_hidden.shape[1])
    hidden, cells = start or (zeros, zeros)
    states = []
    for step in x.unbind(1):
        gates = step @ weights.of_inputs.T + hidden @ weights.of_hidden.T + weights.bias
        input_gate, forget_gate, candidate, output_gate = gates.chunk(4, 1)
        cells = forget_gate.sigmoid() * cells + input_gate.sigmoid() * candidate.tanh()
        hidden = output_gate.sigmoid() * cells.tanh()
        states.append(State(hidden, cells))
    return State(
        hidden=torch.stack([state.hidden for state in states], 1),
        cells=torch.stack([state.cells for state in states], 1),
    )
