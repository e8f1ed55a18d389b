"""What the law of the next event says of a window, without any draw."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from python_models.data.sequences import Array, Sequences
from python_models.events.base import ForecastWindow, IntensityModel
from python_models.events.laws.panels import Panels
from python_models.forecasting import stamps
from python_models.forecasting.futures import Futures

FARTHEST = 1e12  # in mean gaps
MOST_EXPECTED = 1e6


class Outlook(NamedTuple):
    """For each history. All but `chance` and `counts` assume that an event comes in the window."""

    chance: Tensor  # [B]: of any event
    first_types: Tensor  # [B, K]: the chance of each type of the first event
    first_time: Tensor  # [B]: its median time, from the last stamp; NaN if no tick is left for it
    first_amounts: Tensor | None  # [B, K]: its mean amount at that time, by type
    counts: Tensor | None  # [B, K] or [B, 1]: expected by type or in all, if in closed form


def _stamped(gaps: Tensor, histories: Sequences, durations: Array) -> Tensor:
    """[B, 1] on the model's clock -> [B] on the file's."""
    ones = torch.ones_like(gaps, dtype=torch.int64)
    types = torch.zeros_like(ones[..., None])
    event = Futures(times=gaps[..., None], types=types, lengths=ones, weights=ones.double())
    event = stamps.as_stamped(event, histories, durations)
    return event.times.masked_fill(~event.real(), torch.nan)[:, 0, 0]


def _if_within_limits(counts: Tensor, histories: Sequences, durations: Array) -> Tensor | None:
    """The counts from a closed form, or None if they are so high that draws would fall short.

    A closed form knows no limit to a future's events, nor one of an event in each tick.
    """
    most = np.full(len(counts), MOST_EXPECTED)
    if histories.tick is not None and histories.tick.at_most_one:
        ahead = histories.as_stamped[histories.stops - 1] + durations - histories.now()
        most = ahead / histories.tick.size / 2
    return counts if (counts.sum(1).numpy() <= most).all() else None


@torch.no_grad()
def closed_forms(model: IntensityModel, histories: Sequences, durations: Array) -> Outlook:
    """The outlook for windows whose `durations` count from each history's last stamp."""
    unit = model.statistics.mean_gap
    batch = model.histories(histories).batch().to(model.device)
    windows = torch.tensor(stamps.on_model_clock(durations, histories), device=model.device)
    start = batch.silence / unit
    window_end = windows[:, None] / unit
    farthest = model.statistics.never if model.can_end else FARTHEST
    limit = window_end.clamp(max=farthest).maximum(start)

    branches = model.branches(batch, samples=1, steps=1)
    law = model.law_with_ending(branches)
    panels = Panels(law, start, limit)
    chance = -torch.expm1(-panels.hazards.sum(-1)) * (limit > start)
    if model.can_end:
        log_odds_of_end = law.ending + law.integral(start.float())  # given the silence so far
        chance = chance * torch.sigmoid(-log_odds_of_end.double())
    median = panels.quantile(0.5)

    amounts = None
    if model.amounts is not None:
        types = torch.arange(model.statistics.num_types, device=model.device)
        before = model.amounts.spending(branches)
        log_shares = model.amounts.log_shares(before, types, median.float())
        amounts = model.amounts.mean(log_shares).cpu()
    counts = None
    if model.has_closed_counts:
        whole = ForecastWindow(branches, law, start, window_end.maximum(start), chance)
        counts = _if_within_limits(model.closed_counts(whole).cpu(), histories, durations)
    return Outlook(
        chance=chance[:, 0].cpu(),
        first_types=panels.type_probabilities()[:, 0].double().cpu(),
        first_time=_stamped(median.cpu() * unit, histories, durations),
        first_amounts=amounts,
        counts=counts,
    )
