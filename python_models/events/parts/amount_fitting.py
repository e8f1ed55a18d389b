"""Fits a model's law of amounts. That needs no training loop, and none of the network."""

import numpy as np
import torch

from python_models.data import batching
from python_models.data.sequences import Sequences
from python_models.events.base import IntensityModel
from python_models.events.parts.amounts import AmountEvents

MOST_AMOUNTS = 100_000  # on which the law is fitted


def _sample_of(windows: Sequences) -> Sequences:
    """A random choice with about `MOST_AMOUNTS` events, or all that there are."""
    return windows[batching.sample(windows.lengths, MOST_AMOUNTS)]


@torch.no_grad()
def fit_amounts(model: IntensityModel, sequences: Sequences) -> None:
    law = model.amounts
    if law is None or sequences.features is None:
        return
    windows = _sample_of(model.examples(sequences))
    events = windows.events()
    is_first = np.isin(events, windows.origins)
    law.fit_usual(
        types=torch.tensor(sequences.types[events].astype(np.int64), device=model.device),
        features=torch.tensor(sequences.features[events], device=model.device),
        is_first=torch.tensor(is_first, device=model.device),
    )
    parts = []
    for batch in windows.batches(256):
        batch = batch.to(model.device)
        parts.append(law.next_events(model.scope(batch)).of(batch.scored))
    law.fit(AmountEvents.joined(parts))
