"""Chances, expected counts and amounts, and their intervals, from futures and closed forms.

The first event in the window is taken from the law where there is one, and only the later events
from the draws. So a rare event gets its small chance, though no draw has it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from python_models.forecasting.closed_forms import ClosedForms
from python_models.forecasting.futures import Futures
from python_models.forecasting.spread import Sums, central, with_level


class Estimate(NamedTuple):
    """An estimate of a count or a sum, [B, G] each: for one group of all types, or for each type."""

    mean: Tensor
    low: Tensor
    high: Tensor
    inside: Tensor  # the share of futures from `low` to `high`
    totals: Tensor  # [S]: in each future, over all histories and groups, at the forecast level


class Expectation(NamedTuple):
    """What is expected of each history in a window. G is 1, or the number of types."""

    chance: Tensor  # [B, G]
    any_chance: Tensor  # [B, 1]: of an event of any type
    next_time: Tensor  # [B, G]: from the last stamp, given that an event comes; NaN if not known
    counts: Estimate
    amount: Estimate | None
    alive: Tensor  # [B]: the chance that it has not ended; NaN if the model cannot tell
    value: Tensor | None  # [B, G]: the discounted amount, or without amounts the discounted count


class Discount(NamedTuple):
    rate: float  # continuous, in the data's unit of time
    silences: Tensor  # [B]: from each last stamp until now

    def factors(self, times: Tensor) -> Tensor:
        """Of times [B, ...] since the last stamps."""
        delays = times - self.silences.view(-1, *[1] * (times.ndim - 1))
        return torch.exp(-self.rate * delays.clamp(min=0))


class _ByType:
    """Adds up a value of the futures' events, by future and type."""

    def __init__(self, futures: Futures, num_types: int) -> None:
        self.types = futures.types
        self.real = futures.real()
        self.num_types = num_types

    def __call__(self, values: Tensor | float, steps: slice = slice(None)) -> Tensor:
        """[B, S, N] -> [B, S, K]"""
        terms = (self.real.double() * values)[..., steps]
        sums = terms.new_zeros(*terms.shape[:2], self.num_types)
        return sums.scatter_add_(2, self.types[..., steps], terms)


_FIRST = slice(1)  # of a future's events
_LATER = slice(1, None)


def _estimate(mean: Tensor, drawn: Tensor, scaled: Tensor, level: float) -> Estimate:
    """From the mean [B, G], and the value in each future [B, G, S] without and with the level."""
    low, high = central(scaled, level, -1)
    inside = ((scaled >= low[..., None]) & (scaled <= high[..., None])).double().mean(-1)
    return Estimate(mean, low, high, inside, drawn.sum((0, 1)))


def _median_first_times(futures: Futures, groups: Tensor, count: int) -> Tensor:
    """[B, G]: of the futures that have an event of each group."""
    times = futures.times.masked_fill(~futures.real(), torch.inf)
    firsts = times.new_full((*times.shape[:2], count), torch.inf)
    firsts = firsts.scatter_reduce(2, groups, times, "amin")
    return firsts.masked_fill(firsts.isinf(), torch.nan).nanmedian(1).values


def _with_closed_form(first: Tensor, later: Tensor, closed_forms: ClosedForms) -> Tensor:
    """[B, K]: the expected counts. A closed form of their sum is shared out as the draws are."""
    if closed_forms.counts is None:
        return first + later
    if closed_forms.counts.shape == first.shape:
        return closed_forms.counts.maximum(first)
    shares = later + 1e-12 * closed_forms.first_types
    rest = (closed_forms.counts - closed_forms.chance[:, None]).clamp(min=0)
    return first + rest * shares / shares.sum(-1, keepdim=True)


def _mean_amounts(
    sums: _ByType,
    mean_amounts: Tensor,
    first: Tensor,
    drawn_first: Tensor,
    closed_forms: ClosedForms | None,
) -> Tensor:
    """[B, K]: the expected sum of amounts. `first` and `drawn_first` are as in `expectation`.

    It adds up the means of the laws that amounts were drawn from, which have none of a heavy
    tail's noise.
    """
    first_counts = drawn_first.sum(1)
    first_amounts = sums(mean_amounts, _FIRST).sum(1) / first_counts.clamp(min=1)
    if closed_forms is not None and closed_forms.first_amounts is not None:
        first_amounts = torch.where(first_counts > 0, first_amounts, closed_forms.first_amounts)
    return first * first_amounts + sums(mean_amounts, _LATER).mean(1)


def _share_left(
    sums: _ByType, futures: Futures, discount: Discount, first_time: Tensor, by_type: bool
) -> Tensor:
    """[B, G]: of the events' worth, after discounting. Without a drawn one, it is that at `first_time`."""
    worth = 1.0 if futures.mean_amounts is None else futures.mean_amounts.abs()
    whole = _grouped(sums(worth).sum(1), by_type)
    left = _grouped(sums(worth * discount.factors(futures.times)).sum(1), by_type)
    return torch.where(whole > 0, left / whole, discount.factors(first_time.nan_to_num()))


def _grouped(of_types: Tensor, by_type: bool) -> Tensor:
    """[..., K] -> [..., G]"""
    return of_types if by_type else of_types.sum(-1, keepdim=True)


def expectation(
    futures: Futures,
    closed_forms: ClosedForms | None,
    num_types: int,
    level: float,
    by_type: bool,
    level_factors: Tensor,
    discount: Discount | None,
) -> Expectation:
    """From the futures in a window, and from the `closed_forms` if the model has a law to give them.

    `level_factors` [B, S] are the shared level in each future, over its forecast.
    """
    sums = _ByType(futures, num_types)
    counts = sums(1.0)
    drawn_first = sums(1.0, _FIRST)  # [B, S, K]: 1 at the type of each future's first event
    later = (counts - drawn_first).mean(1)
    # `first` [B, K] is the chance that there is a first event, and of its type.
    if closed_forms is None:
        first = drawn_first.mean(1)
        expected = first + later
    else:
        first = closed_forms.chance[:, None] * closed_forms.first_types
        expected = _with_closed_form(first, later, closed_forms)

    any_chance = first.sum(-1, keepdim=True).clamp(max=1)
    chance = any_chance
    if by_type and num_types > 1:
        only_later = ((counts > 0).double() - drawn_first).mean(1)
        chance = (first + only_later).minimum(any_chance).minimum(expected)
        next_time = _median_first_times(futures, futures.types, num_types)
    elif closed_forms is None:
        next_time = _median_first_times(futures, torch.zeros_like(futures.types), 1)
    else:
        next_time = closed_forms.first_time[:, None].masked_fill(chance == 0, torch.nan)

    drawn = Sums(_grouped(counts, by_type).mT)
    mean_amounts = None
    if futures.amounts is not None and futures.mean_amounts is not None:
        drawn = drawn._replace(amounts=_grouped(sums(futures.amounts), by_type).mT)
        means = _mean_amounts(sums, futures.mean_amounts, first, drawn_first, closed_forms)
        # Where a closed form corrects the counts, the amounts follow.
        mean_amounts = _grouped(means * expected / (first + later).clamp(min=1e-300), by_type)
    scaled = with_level(drawn, level_factors[:, None])
    of_counts = _estimate(_grouped(expected, by_type), drawn.counts, scaled.counts, level)
    amount = None
    if mean_amounts is not None and drawn.amounts is not None and scaled.amounts is not None:
        amount = _estimate(mean_amounts, drawn.amounts, scaled.amounts, level)

    value = None
    if discount is not None:
        first_time = next_time if closed_forms is None else closed_forms.first_time[:, None]
        share_left = _share_left(sums, futures, discount, first_time, by_type)
        value = (amount or of_counts).mean * share_left
    return Expectation(
        chance=chance,
        any_chance=any_chance,
        next_time=next_time,
        counts=of_counts,
        amount=amount,
        alive=torch.full((len(chance),), torch.nan) if closed_forms is None else closed_forms.alive,
        value=value,
    )
