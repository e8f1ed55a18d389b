"""Silence, pauses and endings, around any law."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from python_models import censoring
from python_models.events.censored_gaps import CensoredGaps
from python_models.events.laws.base import Law, of_type
from python_models.events.laws.panels import Panels
from python_models.events.laws.unwatched import PausesAhead


@dataclass(frozen=True)
class CensoredLaw:
    """At each event, a sequence ends with some odds. If it does not, `law` gives the next event.

    An ending (churn) is never seen. Only a long silence makes it likely.
    """

    law: Law
    log_odds: Tensor | None = None  # [...] of ending; None if no sequence ends
    never: float = math.inf  # where sequences end, a longer gap counts as an end
    pauses: PausesAhead | None = None

    def hazard(self, gaps: Tensor) -> Tensor:
        """[...]: the integral of the rate over what is watched of each gap."""
        if self.pauses is None:
            return self.law.integral(gaps)
        return self.pauses.integral(self.law, gaps)

    def log_rates_and_hazard(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """The log rates [..., K] at the end of each gap, and its `hazard`."""
        if self.pauses is None:
            return self.law.log_rates_and_integral(gaps)
        return self.law.log_rates(gaps[..., None]).squeeze(-2), self.hazard(gaps)

    def panels(self, start: Tensor, limit: Tensor) -> Panels:
        """The law as it can be foreseen, given that the event is seen between these gaps."""
        coverage = None if self.pauses is None else self.pauses.coverage(start, limit)
        return Panels(self.law.foreseen(), start, limit, coverage)

    def going_on(self) -> "CensoredLaw":
        """Given that no sequence ends."""
        return replace(self, log_odds=None)

    def log_likelihood(self, gaps: CensoredGaps, log_rates: Tensor, hazard: Tensor) -> Tensor:
        """[...]: of each gap and its type, or of each silence. It is 0 where a gap is not counted.

        `log_rates` and `hazard` are `log_rates_and_hazard` at the gaps.
        """
        terms = censoring.log_likelihood(
            came=gaps.came,
            log_rate=of_type(log_rates, gaps.types),
            hazard=hazard,
            hazard_before_entry=None if gaps.entry is None else self.hazard(gaps.entry),
            log_odds=self.log_odds,
        )
        return torch.where(gaps.counted, terms, 0)

    def _log_odds_after(self, silence: Tensor | None) -> Tensor | None:
        if self.log_odds is None or silence is None:
            return self.log_odds
        return censoring.log_odds_after_silence(self.hazard(silence.float()), self.log_odds)

    def chance_of_going_on(self, silence: Tensor | None = None) -> Tensor:
        """[...] float64: that the sequence has not ended, given no event within `silence` [...]."""
        log_odds = self._log_odds_after(silence)
        if log_odds is None:
            return torch.ones_like(self.law.like, dtype=torch.float64)
        return torch.sigmoid(-log_odds.double())

    @property
    def longest_gap(self) -> float:
        """After which no event comes."""
        return math.inf if self.log_odds is None else self.never

    def sample(
        self, silence: Tensor | None, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """A gap and a type [...], given no event within `silence`. An end gives inf and -1."""
        if silence is None:
            gaps, types = self.law.sample(generator)
        else:
            gaps, types = self.law.sample_after(silence, generator)
        if self.pauses is not None:
            gaps, types = self.pauses.redraw(self.law, gaps, types, generator)
        log_odds = self._log_odds_after(silence)
        if log_odds is None:
            return gaps, types
        uniform = torch.empty_like(gaps).uniform_(generator=generator)
        ended = (uniform < torch.sigmoid(log_odds)) | (gaps > self.never)
        return gaps.masked_fill(ended, math.inf), types.masked_fill(ended, -1)
