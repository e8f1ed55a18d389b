"""What a model expected before each event, from that event's past alone."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from python_models.data import batching
from python_models.data.sequences import Array, EventBatch, Sequences
from python_models.events.base import EventModel, IntensityModel
from python_models.events.laws.panels import PANELS

BATCH_FLOATS = 2**23
LEAST_FLOATS = 32  # for each event and panel
TIME_COLUMNS = ("chance", "expected_gap", "gap_low", "median_gap", "gap_high", "gap_quantile")
TYPE_COLUMNS = ("expected_type", "expected_type_chance", "type_chance")
AMOUNT_COLUMNS = ("expected_amount", "amount_quantile")
Columns = dict[str, Tensor]  # [B, L] each; at i, of event i + 1


def _type_columns(probabilities: Tensor, batch: EventBatch) -> Columns:
    """A type that the model does not know had no chance."""
    likeliest = probabilities.max(-1)
    padded = torch.nn.functional.pad(probabilities, (0, 1))
    return {
        "expected_type": likeliest.indices,
        "expected_type_chance": likeliest.values,
        "type_chance": padded.gather(-1, batch.types.roll(-1, 1)[..., None])[..., 0],
    }


def _columns_from_law(model: IntensityModel, batch: EventBatch, level: float) -> Columns:
    statistics = model.statistics
    scorer = model.scorer(batch)
    start = torch.zeros_like(batch.times)
    longest = max(statistics.quadrature_limit, statistics.never)
    panels = scorer.censored.panels(start, start + longest)
    tail = (1 - level) / 2
    quantiles = torch.stack([panels.quantile(x) for x in (tail, 0.5, 1 - tail)], -1)
    low, median, high = scorer.in_real_time(quantiles).unbind(-1)
    columns = {
        "chance": scorer.censored.chance_of_going_on(),
        "expected_gap": panels.mean(scorer.in_real_time),
        "gap_low": low,
        "median_gap": median,
        "gap_high": high,
        "gap_quantile": -torch.expm1(-scorer.hazard.double()),
        "log_likelihood": scorer.log_likelihoods(),
        **_type_columns(panels.type_probabilities(), batch),
    }
    if model.amounts is not None:
        events = model.amounts.next_events(scorer.scope)
        log_shares = model.amounts.log_shares(events.before, events.types, events.gaps)
        columns["expected_amount"] = model.amounts.mean(log_shares)
        columns["amount_quantile"] = model.amounts.quantile_of(log_shares, events.amounts)
    return columns


def _columns_without_law(model: EventModel, batch: EventBatch) -> Columns:
    guess = model.predict(batch)
    columns = {"expected_gap": guess.mean_gap, **_type_columns(guess.type_probabilities, batch)}
    if guess.log_likelihood is not None:
        columns["log_likelihood"] = guess.log_likelihood
    return columns


@torch.no_grad()
def surprises(model: EventModel, sequences: Sequences, level: float) -> dict[str, Array]:
    """A column for each thing expected, with a cell for every event of `sequences.times`.

    A cell is NaN at a sequence's first event, and where the model cannot give it.
    """
    names = [*TIME_COLUMNS, *TYPE_COLUMNS, "log_likelihood"]
    if model.statistics.amounts is not None:
        names += AMOUNT_COLUMNS
    columns = {name: np.full(len(sequences.times), np.nan) for name in names}
    windows = model.examples(replace(sequences, ends=None))
    most_events = BATCH_FLOATS // (PANELS * max(model.floats_per_event, LEAST_FLOATS))
    for rows in batching.of_like_lengths(windows.lengths, len(windows), most_events=most_events):
        batch = windows[rows].batch().to(model.device)
        if isinstance(model, IntensityModel):
            of_batch = _columns_from_law(model, batch, level)
        else:
            of_batch = _columns_without_law(model, batch)
        for name, values in of_batch.items():
            columns[name][windows[rows].scored()] = values[batch.scored].cpu().numpy()
    return columns
