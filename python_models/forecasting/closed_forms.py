"""What the law of the next event says of a window, without any draw."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from python_models.data.sequences import EventBatch, Sequences
from python_models.events.abilities import CountFormula, ForecastWindow, HasCountFormula
from python_models.events.base import EventModel, IntensityModel
from python_models.events.laws.panels import Panels
from python_models.events.scope import Branches, Whole
from python_models.forecasting.cohort import Cohort
from python_models.forecasting.futures import Futures
from python_models.forecasting.terminal import ends_in_terminal

FARTHEST = 1e12  # in mean gaps
MOST_EXPECTED = 1e6


class ClosedForms(NamedTuple):
    """For each history. All but the chances and `counts` assume that an event comes in the window."""

    chance: Tensor  # [B]: of any event
    alive: Tensor  # [B]: the chance that the sequence has not ended
    first_types: Tensor  # [B, K]: the chance of each type of the first event
    first_time: Tensor  # [B]: its median time, from the last stamp; NaN if no tick is left for it
    first_amounts: Tensor | None  # [B, K]: its mean amount at that time, by type
    counts: Tensor | None  # [B, K] or [B, 1]: expected by type or in all, if in closed form

    @classmethod
    def joined(cls, parts: list["ClosedForms"]) -> "ClosedForms":
        """A field that one of the parts lacks is None."""
        by_field = zip(*parts, strict=True)
        return cls._make(None if any(x is None for x in xs) else torch.cat(xs) for xs in by_field)


def count_formula_of(model: EventModel, histories: Sequences) -> CountFormula | None:
    """No formula knows of pauses to come, or of terminal events."""
    pauses = histories.pauses
    has_pauses_ahead = pauses is not None and pauses.any_after(histories.owners, histories.until())
    if has_pauses_ahead or model.statistics.terminal_types:
        return None
    return model.count_formula() if isinstance(model, HasCountFormula) else None


def _checked_counts(counts: Tensor, rows: int, num_types: int) -> Tensor:
    if counts.shape not in ((rows, 1), (rows, num_types)):
        raise ValueError(
            f"a count_formula must give [{rows}, 1] or [{rows}, {num_types}], got {list(counts.shape)}"
        )
    return counts.cpu()


def _stamped(gaps: Tensor, cohort: Cohort) -> Tensor:
    """[B, 1] on the model's clock -> [B] on the file's."""
    ones = torch.ones_like(gaps, dtype=torch.int64)
    types = torch.zeros_like(ones[..., None])
    event = Futures(times=gaps[..., None], types=types, lengths=ones, weights=ones.double())
    event = cohort.as_stamped(event)
    return event.times.masked_fill(~event.real(), torch.nan)[:, 0, 0]


def _if_within_limits(counts: Tensor, cohort: Cohort) -> Tensor | None:
    """The counts from a closed form, or None if they are so high that draws would fall short.

    A closed form knows no limit to a future's events, nor one of an event in each tick.
    """
    most = np.full(len(counts), MOST_EXPECTED)
    tick = cohort.histories.tick
    if tick is not None and tick.at_most_one:
        most = (cohort.stops - cohort.histories.now()) / tick.size / 2
    return counts if (counts.sum(1).numpy() <= most).all() else None


def closed_forms(
    model: IntensityModel, cohort: Cohort, batch: EventBatch, encoded: Whole
) -> ClosedForms:
    """Of a cohort, which is also given as a `batch`, and as the model has `encoded` that."""
    unit = model.statistics.mean_gap
    last_events = Branches(encoded, samples=1, steps=1)
    censored = model.censored_law(last_events)
    start = batch.silence / unit
    window_end = torch.tensor(cohort.model_durations(), device=model.device)[:, None] / unit
    limit = window_end.clamp(max=min(censored.longest_gap, FARTHEST)).maximum(start)

    coverage = censored.pauses and censored.pauses.coverage(start, limit)
    panels = Panels(censored.law, start, limit, coverage)
    may_go_on = (start < censored.longest_gap) & ~ends_in_terminal(batch, model.statistics)[:, None]
    alive = censored.chance_of_going_on(silence=start) * may_go_on
    chance = -torch.expm1(-panels.hazards.sum(-1)) * (limit > start) * alive
    median = panels.quantile(0.5)

    amounts = None
    if model.amounts is not None:
        types = torch.arange(model.statistics.num_types, device=model.device)
        before = model.amounts.spending(last_events)
        log_shares = model.amounts.log_shares(before, types, median.float())
        amounts = model.amounts.mean(log_shares).cpu()
    counts = None
    if (formula := count_formula_of(model, cohort.histories)) is not None:
        window = ForecastWindow(last_events, censored.law, start, window_end.maximum(start), chance)
        counts = _checked_counts(formula(window), len(batch), model.statistics.num_types)
        counts = _if_within_limits(counts, cohort)
    return ClosedForms(
        chance=chance[:, 0].cpu(),
        alive=alive[:, 0].cpu(),
        first_types=panels.type_probabilities()[:, 0].double().cpu(),
        first_time=_stamped(median.cpu() * unit, cohort),
        first_amounts=amounts,
        counts=counts,
    )
