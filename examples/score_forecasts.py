"""OTD between someone else's forecasts and the truth, given as lists of (time, type)."""

import torch
from torch.nn.utils.rnn import pad_sequence

import tppkernels as tk

forecasts = [[(1.0, 0), (3.0, 1)], [(0.5, 1)]]
truths = [[(1.5, 0), (3.0, 0), (9.0, 1)], [(0.75, 1), (2.0, 1)]]


def padded(sequences: list[list[tuple[float, int]]]) -> tuple[torch.Tensor, ...]:
    """The times [B, N], types [B, N] and lengths [B]."""
    rows = [torch.tensor(sequence, dtype=torch.float64) for sequence in sequences]
    events = pad_sequence(rows, batch_first=True)
    lengths = torch.tensor([len(sequence) for sequence in sequences])
    return events[..., 0], events[..., 1].long(), lengths


times, types, lengths = padded(forecasts)
true_times, true_types, true_lengths = padded(truths)
distances = tk.otd(
    times, types, true_times, true_types, costs=[1.0], lengths_a=lengths, lengths_b=true_lengths
)
print(f"mean OTD {distances.mean():.3f}")
