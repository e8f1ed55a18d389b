"""The likelihood of a Hawkes process in plain PyTorch, in time linear in the steps."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tppkernels.ops.hawkes_likelihood.process import Likelihood, Process
from tppkernels.ops.hawkes_likelihood.steps import NO_TARGET, Steps


def _previous_rows(x: Tensor) -> Tensor:
    """Row i is x[i - 1], and row 0 is zeros."""
    return pad(x, (0, 0, 1, 0))[:-1]


def _even_and_odd_rows(x: Tensor) -> tuple[Tensor, ...]:
    """With a last row of zeros, if the odd rows are one short."""
    return pad(x, (0, 0, 0, len(x) % 2)).unflatten(0, (-1, 2)).unbind(1)


def _solve_recurrence(factor: Tensor, term: Tensor) -> Tensor:
    """x[i] = factor[i] x[i - 1] + term[i], by solving it for pairs of rows."""
    count = len(term)
    if count <= 1:
        return term
    even_factor, odd_factor = _even_and_odd_rows(factor)
    even_term, odd_term = _even_and_odd_rows(term)
    odd = _solve_recurrence(odd_factor * even_factor, odd_factor * even_term + odd_term)
    even = even_factor * _previous_rows(odd) + even_term
    return torch.stack([even, odd], 1).flatten(0, 1)[:count]


def terms(steps: Steps, process: Process) -> Tensor:
    """As `Likelihood.terms`."""
    base, branching, decay, ending = process
    is_last = steps.is_last
    gap = steps.gap[:, None]
    fade = torch.exp(-decay * gap)
    carried_over = _previous_rows(fade * ~is_last[:, None])  # nothing, into a new sequence
    excitation = pad(branching, (0, 0, 0, 1))[steps.source]  # none, from the unknown type
    # [N, K]: how many events of each type the past has yet to set off, as the gap begins.
    pending = _solve_recurrence(carried_over, excitation)
    hazards = base * gap - pending * torch.expm1(-decay * gap)
    rates = base + decay * pending * fade
    rates = torch.cat([rates, rates.sum(1, keepdim=True)], 1)  # the unknown type has the total

    weight = steps.watched
    rest = base.new_zeros(1)
    if len(ending):
        silence = hazards[is_last].sum(1)
        goes_on = torch.sigmoid(-ending - silence)
        weight = weight.masked_scatter(is_last, goes_on)
        rest = rest + (torch.logaddexp(ending, -silence) + goes_on * silence).sum()

    scored = (steps.target != NO_TARGET).nonzero()[:, 0]
    target = steps.target[scored]
    without_events = torch.cat([-weight @ hazards, rest])
    return without_events.index_add(0, target, rates[scored, target].log())


def likelihood(steps: Steps, process: Process) -> Likelihood:
    with torch.inference_mode(False), torch.enable_grad():
        leaves = Process(*(x.detach().clone().requires_grad_() for x in process))
        values = terms(Steps(*(x.clone() for x in steps)), leaves)
        gradient = torch.autograd.grad(values.sum(), leaves, materialize_grads=True)
    return Likelihood(values.detach(), Process(*gradient))
