"""Next-event scores: likelihood, the error of the mean gap, and type accuracy."""

import math
from dataclasses import replace
from typing import Any

import torch

from python_models.data.sequences import Sequences
from python_models.events.base import EventModel
from python_models.training import processes

METRICS = (
    "log_likelihood",
    "log_likelihood_without_ties",
    "rmse",
    "accuracy",
    "accuracy_given_time",
)


@torch.no_grad()
def score(model: EventModel, sequences: Sequences, batch_size: int = 64) -> dict[str, Any]:
    """Means over the scored events. A metric that the model lacks is None."""
    windows = model.examples(sequences)
    # Quadrature holds a few hundred rates per event and type.
    longest = int(windows.lengths.max(initial=1))
    batch_size = max(min(batch_size, 2**17 // (longest * model.floats_per_event)), 1)
    sums = torch.zeros(7, dtype=torch.float64, device=model.device)
    for rows in processes.share(windows.plan(batch_size)):
        batch = windows[rows].batch().to(model.device)
        guess, scored = model.predict(batch), batch.scored
        times = batch.calendar.to_real(batch.times)
        gaps = times.roll(-1, 1) - times
        types = batch.types.roll(-1, 1)
        stamps = batch.times
        if windows.as_stamped is not windows.times:
            stamps = replace(windows[rows], times=windows.as_stamped).batch().times.to(model.device)
        apart = scored & (stamps.roll(-1, 1) > stamps)
        if guess.log_likelihood is not None:
            sums[0] += guess.log_likelihood.sum()
            sums[1] += guess.log_likelihood[apart | ~scored].sum()
        sums[2] += (guess.mean_gap - gaps)[scored].square().sum()
        sums[3] += (guess.type_probabilities.argmax(-1) == types)[scored].sum()
        if guess.type_given_time is not None:
            sums[4] += (guess.type_given_time == types)[scored].sum()
        sums[5] += scored.sum()
        sums[6] += apart.sum()
    *totals, events, untied = processes.total(sums).tolist()
    counts = (events, untied, events, events, events)
    result = {name: x / max(n, 1) for name, x, n in zip(METRICS, totals, counts, strict=True)}
    result["rmse"] = math.sqrt(result["rmse"])
    return {"events": int(events), **result, **dict.fromkeys(model.unavailable)}
