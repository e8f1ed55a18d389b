"""What a model of one's own may count on from its scope."""

import torch

from python_models.events.scope import Branches, Whole


def test_a_carried_state_keeps_its_gradient_in_a_roll_out():
    times = torch.tensor([[0.0, 1.0]], dtype=torch.float64)
    history = Whole(times, torch.zeros(1, 2).long(), torch.tensor([2]), record=True)
    factor = torch.tensor(3.0, requires_grad=True)

    def grow(scope):
        return scope.carry("state", lambda: torch.ones(1, 2, 1), lambda state: state * factor)

    branches = Branches.after(history, grow, samples=1, steps=2)
    grow(branches)
    grow(branches).sum().backward()
    assert factor.grad == 6  # of its square
