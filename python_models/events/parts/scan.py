"""A linear recurrence along sequences, in as many passes as their length has bits."""

import torch
from torch import Tensor


def linear_scan(factors: Tensor, terms: Tensor, longest: int | None = None) -> Tensor:
    """x_i = factors_i x_(i-1) + terms_i along dimension 1, from x = 0.

    `factors` has that dimension in full, and may broadcast in the others. Where factors of 0 part
    it into runs, the length of the `longest` run saves passes.
    """
    covered = 1
    while covered < (terms.shape[1] if longest is None else longest):
        further = torch.addcmul(terms[:, covered:], factors[:, covered:], terms[:, :-covered])
        terms = torch.cat([terms[:, :covered], further], 1)
        factors = torch.cat([factors[:, :covered], factors[:, covered:] * factors[:, :-covered]], 1)
        covered *= 2
    return terms
