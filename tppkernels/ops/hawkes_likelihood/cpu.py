"""Launches csrc/hawkes_likelihood."""

import torch

from tppkernels.ops.hawkes_likelihood.process import Likelihood, Process
from tppkernels.ops.hawkes_likelihood.steps import Steps
from tppkernels.ops.runtime.native import Launch


def likelihood(steps: Steps, process: Process) -> Likelihood:
    count = len(steps.gap)
    types = len(process.base)
    sequences = len(process.ending)
    call = Launch("cpu", torch.device("cpu"))
    call.set(steps=count, types=types, sequences=sequences)
    call.read("sequence", steps.sequence, torch.int64, count)
    call.read("source", steps.source, torch.int64, count)
    call.read("gap", steps.gap, torch.float64, count)
    call.read("watched", steps.watched, torch.float64, count)
    call.read("target", steps.target, torch.int64, count)
    call.read("base", process.base, torch.float64, types)
    call.read("branching", process.branching, torch.float64, types, types)
    call.read("decay", process.decay, torch.float64, types)
    if sequences:
        call.read("ending", process.ending, torch.float64, sequences)
    terms = call.result("terms", torch.float64, types + 1).zero_()
    gradient = Process(
        base=call.result("grad_base", torch.float64, types).zero_(),
        branching=call.result("grad_branching", torch.float64, types, types).zero_(),
        decay=call.result("grad_decay", torch.float64, types).zero_(),
        ending=call.result("grad_ending", torch.float64, sequences).zero_(),
    )
    call.run("hawkes_likelihood")
    return Likelihood(terms, gradient)
