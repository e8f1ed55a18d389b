"""OTD between someone else's forecasts and the truth, given as lists of (time, type)."""

import torch
from torch.nn.utils.rnn import pad_sequence

import tppkernels as tk

forecasts = [[(1.0, 0), (3.0, 1)], [(0.5, 1)]]
truths = [[(1.5, 0), (3.0, 0), (9.0, 1)], [(0.75, 1), (2.0, 1)]]


def padded(sequences: list[list[tuple[float, int]]]) -> tuple[torch.Tensor, ...]:
    events = pad_sequence(
        [torch.tensor(x, dtype=torch.float64) for x in sequences], batch_first=True
    )
    return events[..., 0], events[..., 1].long(), torch.tensor([len(x) for x in sequences])


(*a, lengths_a), (*b, lengths_b) = padded(forecasts), padded(truths)
distances = tk.otd(*a, *b, costs=[1.0], lengths_a=lengths_a, lengths_b=lengths_b)
print(f"mean OTD {distances.mean():.3f}")
