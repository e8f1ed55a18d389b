"""The likelihood of a Hawkes process in plain PyTorch, in time linear in the steps."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tppkernels.ops.hawkes_likelihood.process import Likelihood, Process
from tppkernels.ops.hawkes_likelihood.steps import NO_TARGET, Steps


def _before(x: Tensor) -> Tensor:
    return pad(x, (0, 0, 1, 0))[:-1]


def _recur(factor: Tensor, term: Tensor) -> Tensor:
    """x[i] = factor[i] x[i - 1] + term[i], by solving it for pairs of rows."""
    count = len(term)
    if count <= 1:
        return term
    factor_0, factor_1 = pad(factor, (0, 0, 0, count % 2)).unflatten(0, (-1, 2)).unbind(1)
    term_0, term_1 = pad(term, (0, 0, 0, count % 2)).unflatten(0, (-1, 2)).unbind(1)
    odd = _recur(factor_1 * factor_0, factor_1 * term_0 + term_1)
    even = factor_0 * _before(odd) + term_0
    return torch.stack([even, odd], 1).flatten(0, 1)[:count]


def terms(steps: Steps, process: Process) -> Tensor:
    """As `Likelihood.terms`."""
    base, branching, decay, ending = process
    is_last = steps.is_last
    gap = steps.gap[:, None]
    fade = torch.exp(-decay * gap)
    # [N, K]: how many events of each type the past has yet to set off, as the gap begins.
    pending = _recur(_before(fade * ~is_last[:, None]), pad(branching, (0, 0, 0, 1))[steps.source])
    hazards = base * gap - pending * torch.expm1(-decay * gap)
    rates = base + decay * pending * fade
    rates = torch.cat([rates, rates.sum(1, keepdim=True)], 1)

    weight = steps.watched
    rest = base.new_zeros(1)
    if len(ending):
        silence = hazards[is_last].sum(1)
        goes_on = torch.sigmoid(-ending - silence)
        weight = weight.masked_scatter(is_last, goes_on)
        rest = rest + (torch.logaddexp(ending, -silence) + goes_on * silence).sum()

    scored = (steps.target != NO_TARGET).nonzero()[:, 0]
    target = steps.target[scored]
    return torch.cat([-weight @ hazards, rest]).index_add(0, target, rates[scored, target].log())


def likelihood(steps: Steps, process: Process) -> Likelihood:
    with torch.inference_mode(False), torch.enable_grad():
        leaves = Process(*(x.detach().clone().requires_grad_() for x in process))
        found = terms(Steps(*(x.clone() for x in steps)), leaves)
        gradient = torch.autograd.grad(found.sum(), leaves, materialize_grads=True)
    return Likelihood(found.detach(), Process(*gradient))
