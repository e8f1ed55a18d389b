"""The error of each next event's expected amount, beside three simple means."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from python_models.data.amounts import AmountBins
from python_models.data.sequences import AMOUNT, Array, Sequences, ranges
from python_models.events.base import IntensityModel
from python_models.training import processes

METRIC = "amount_rmse"


@torch.no_grad()
def rmse(model: IntensityModel, sequences: Sequences, batch_size: int) -> float:
    """The error of the model's mean amount, given the event's type and gap."""
    law = model.amounts
    assert law is not None
    windows = model.examples(replace(sequences, ends=None))
    squares = torch.zeros((), dtype=torch.float64, device=model.device)
    for rows in processes.share(windows.plan(batch_size)):
        batch = windows[rows].batch().to(model.device)
        events = law.next_events(model.scope(batch)).of(batch.scored)
        expected = law.mean(law.log_shares(events.before, events.types, events.gaps))
        squares += (expected - events.amounts).square().sum()
    return float((processes.total(squares) / sequences.count).sqrt())


def _earlier_means(sequences: Sequences) -> Array:
    """For each scored event, the mean of its sequence's earlier amounts, or NaN."""
    assert sequences.features is not None
    firsts = sequences.origins + sequences.opens
    events = ranges(firsts, sequences.stops)
    spans = np.repeat(np.arange(len(sequences)), (sequences.stops - firsts).clip(min=0))
    amounts = pd.Series(sequences.features[events, AMOUNT], dtype=np.float64).groupby(spans)
    running_means = amounts.cumsum() / (amounts.cumcount() + 1)
    return running_means.shift().to_numpy()[events >= sequences.firsts[spans]]


def trivial_rmses(bins: AmountBins, train: Sequences, sequences: Sequences) -> dict[str, float]:
    """The errors of the training mean, the mean of the event's type, and its sequence's so far."""
    assert sequences.features is not None
    scored = sequences.scored()
    mean = np.average(bins.means, weights=bins.counts)
    train_amounts = pd.Series(train.amounts(), dtype=np.float64)
    train_types = train.types[train.events()]
    by_type = train_amounts.groupby(train_types).mean()
    guesses = {
        "constant": mean,
        "markov": by_type.reindex(sequences.types[scored], fill_value=mean).to_numpy(),
        "own_mean": np.nan_to_num(_earlier_means(sequences), nan=mean),
    }
    truth = sequences.features[scored, AMOUNT].astype(np.float64)
    return {
        name: float(np.sqrt(np.square(guess - truth).mean())) for name, guess in guesses.items()
    }
