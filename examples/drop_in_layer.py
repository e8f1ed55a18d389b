"""Hawkes attention in place of nn.MultiheadAttention, in a model of your own."""

import torch
from torch import nn

import tppkernels as tk


class NextType(nn.Module):
    def __init__(self, num_types: int, width: int = 32) -> None:
        super().__init__()
        self.embedding = nn.Embedding(num_types, width)
        # In place of nn.MultiheadAttention(width, 2)
        self.attention = tk.HawkesAttention(width, 2, num_types)
        self.out = nn.Linear(width, num_types)

    def forward(self, times: torch.Tensor, types: torch.Tensor) -> torch.Tensor:
        x = self.embedding(types)
        # In place of self.attention(x, x, x, attn_mask=...)[0]
        attended = self.attention(x, times, types)
        return self.out(x + attended)


# The next type tells whether the last gap was short, which plain attention cannot see.
torch.manual_seed(0)
gaps = torch.where(torch.rand(64, 12) < 0.5, 0.1, 3.0)
times = gaps.cumsum(1)
types = (gaps < 1).long().roll(1, 1)
next_types = types[:, 2:]

model = NextType(num_types=2)
optimizer = torch.optim.Adam(model.parameters(), lr=2e-2)
for _ in range(150):
    logits = model(times, types)[:, 1:-1]
    loss = nn.functional.cross_entropy(logits.mT, next_types)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
accuracy = (logits.argmax(2) == next_types).float().mean()
print(f"accuracy {accuracy:.2f}")
