"""A simple law of repeat events.

A network alone extrapolates badly from a small log. This law knows that rates differ between
sequences, and that a long silence means an end. It holds BG/NBD (Fader, Hardie and Lee, 2005) and
Pareto/NBD (Schmittlein, Morrison and Colombo, 1987) as special cases.

Operational time is the clock on which a sequence's events come at a steady rate. Regular gaps and
the network's correction change how fast it runs.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import pad

from python_models import devices
from python_models.events.parts.scan import linear_scan
from python_models.settings import Record

NODES = 48  # of each integral in `count_given_any`


class Standing(NamedTuple):
    """Where sequences stand at an event, [...] each. Time is in mean gaps."""

    repeats: Tensor  # how many events came before it
    ages: Tensor  # since the first event
    operational_time: Tensor  # since the first event, less what the law has forgotten
    traits: Tensor  # [..., Z]


class NextEvent(NamedTuple):
    log_odds: Tensor  # [...]: that none comes
    rates: Tensor  # [..., P]: in each piece, given that one does


def remembered_count(repeats: Tensor, forgetting: Tensor | float) -> Tensor:
    """The number of gaps, of which each counts for 1 - forgetting times as much as the next."""
    if not forgetting:
        return repeats
    return (1 - (1 - forgetting) ** repeats.double()) / forgetting


def remembered_sums(values: Tensor, places: Tensor, forgetting: Tensor | float) -> Tensor:
    """Running sums with those weights, of sequences that lie one after another.

    `places` [values] count from 0 in each sequence.
    """
    kept = (places > 0).to(values) * (1 - forgetting)
    longest = int(places.max()) + 1 if len(places) else 0
    return linear_scan(kept[None], values[None], longest)[0]


def _fading(start: Tensor, knots: Tensor, speeds: Tensor) -> Tensor:
    """[..., P]: the mean over each piece of speed / (start + the time spent at these speeds)."""
    widths = knots.diff()
    spent = speeds[..., :-1] * widths
    begins = start[..., None] + pad(spent.cumsum(-1), (1, 0))
    means = torch.log1p(spent / begins[..., :-1]) / widths
    return torch.cat([means, speeds[..., -1:] / begins[..., -1:]], -1)


def _against_lapses(event: NextEvent, lapses: Tensor, knots: Tensor) -> NextEvent:
    """The next event, if the sequence may also end while it waits, at the rates `lapses` [..., P]."""
    totals = event.rates + lapses
    hazards = totals[..., :-1] * knots.diff()
    log_reached = -pad(hazards.cumsum(-1), (1, 0))
    log_masses = log_reached + pad(torch.log(-torch.expm1(-hazards)), (0, 1)) - totals.log()
    log_later = (log_masses + event.rates.log()).flip(-1).logcumsumexp(-1).flip(-1)
    log_lapsed = (log_masses + lapses.log()).logsumexp(-1)
    rates = torch.cat([-log_later.diff() / knots.diff(), totals[..., -1:]], -1)
    log_odds = torch.logaddexp(event.log_odds, log_lapsed) - log_later[..., 0]
    return NextEvent(log_odds, rates.clamp(min=1e-30))


class RepeatLaw(Record):
    """Rates are Gamma(r, alpha) in operational time, in which a gap g takes g ** regularity.

    A sequence ends at its first event with `first_odds`, after each repeat with a chance that is
    Beta(a, b), and at any time at a rate that is Gamma(s, beta). Traits multiply the rate, and all
    three ways to end, by exp(traits . effects).

    A rate may drift. At each event, the share `forgetting` of what the earlier gaps told of it is
    then lost: both their count and their operational time are discounted.
    """

    r: float = Field(gt=0)
    alpha: float = Field(gt=0)
    a: float = Field(gt=0)
    b: float = Field(gt=0)
    first_odds: float = Field(gt=0)
    s: float = Field(0, ge=0)
    beta: float = Field(1, gt=0)
    regularity: float = Field(1, ge=1)
    forgetting: float = Field(0, ge=0, lt=1)
    rate_effects: list[float] = Field(default_factory=list)
    ending_effects: list[float] = Field(default_factory=list)

    def speeds(self, knots: Tensor) -> Tensor:
        """[P]: how fast operational time runs in each piece of the gap."""
        knots = knots.double()
        last = self.regularity * knots[-1:] ** (self.regularity - 1)
        return torch.cat([(knots**self.regularity).diff() / knots.diff(), last])

    def usual_operational_time(self, repeats: Tensor, ages: Tensor) -> Tensor:
        """Of sequences whose gaps are known only by their number and their sum."""
        scales = ages / repeats.clamp(min=1) / math.gamma(1 + 1 / self.regularity)
        return remembered_count(repeats, self.forgetting) * scales**self.regularity

    def next_event(
        self, standing: Standing, knots: Tensor, speeds: Tensor, watched: Tensor | None = None
    ) -> NextEvent:
        """With operational time running at `speeds` [..., P] in the pieces that begin at `knots`.

        Sequences lapse only in the share of each piece that is `watched` [..., P].
        """
        repeats, ages, operational_time, traits = standing
        knots = knots.double()
        rate_factor = _factor(traits, self.rate_effects)
        ending_factor = _factor(traits, self.ending_effects)
        fading = _fading(self.alpha / rate_factor + operational_time, knots, speeds)
        later = self.a / (self.b + (repeats.double() - 1).clamp(min=0))
        odds = ending_factor * torch.where(repeats > 0, later, self.first_odds)
        shape = self.r + remembered_count(repeats, self.forgetting)
        event = NextEvent(odds.log(), shape[..., None] * fading)
        if not self.s:
            return event
        watched = torch.ones_like(knots) if watched is None else watched
        lapses = self.s * _fading(self.beta / ending_factor + ages, knots, watched)
        return _against_lapses(event, lapses, knots)

    def count_given_any(self, now: Standing, ahead: Tensor) -> Tensor:
        """[...]: the mean count in the time `ahead` of `now`, if it is not 0.

        It holds for regularity 1, without forgetting. One that stays for a time u, and leaves after an
        event with the chance p, has (1 - (1 + p u / scale) ** -shape) / p events. With p = 1, that is
        the chance of any.
        """
        nodes, weights = map(ahead.new_tensor, np.polynomial.legendre.leggauss(NODES))
        levels = (nodes + 1) / 2
        weights = weights / 2
        ending_factor = _factor(now.traits, self.ending_effects).expand_as(ahead)[..., None]
        shape = (self.r + now.repeats)[..., None, None]
        scale = self.alpha / _factor(now.traits, self.rate_effects) + now.operational_time

        # It stays for all the time ahead, or lapses at one of the nodes.
        ahead = ahead.clamp(min=1e-12)[..., None]
        stays = ahead
        shares = torch.ones_like(ahead)
        if self.s:
            lifetime = self.beta / ending_factor + now.ages[..., None]
            lapsed = -torch.expm1(-self.s * torch.log1p(ahead / lifetime))
            lapses = lifetime * torch.expm1(-torch.log1p(-lapsed * levels) / self.s)
            stays = torch.cat([ahead, lapses], -1)
            shares = torch.cat([1 - lapsed, lapsed * weights], -1)

        def counts(chances: Tensor) -> Tensor:
            """[..., Q] -> [..., Q]"""
            spent = chances[..., None] * (stays / scale[..., None])[..., None, :]
            by_stay = -torch.expm1(-shape * torch.log1p(spent)) / chances[..., None]
            return (by_stay * shares[..., None, :]).sum(-1)

        # The chance of leaving after an event, at these quantiles of its Beta law.
        a = (self.a * ending_factor).double().cpu().numpy()
        b = (self.b + now.repeats[..., None]).double().cpu().numpy()
        chances = scipy.special.betaincinv(a, b, levels.double().cpu().numpy())
        mean = counts(ahead.new_tensor(chances).nan_to_num().clamp(min=1e-100)) @ weights
        return mean / counts(torch.ones_like(ahead))[..., 0]


def _factor(traits: Tensor, effects: list[float]) -> Tensor:
    if not effects:
        return traits.new_ones(())
    return (traits @ devices.constant(tuple(effects), traits.dtype, traits.device)).exp()
