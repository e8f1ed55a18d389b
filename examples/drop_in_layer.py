"""Hawkes attention in place of nn.MultiheadAttention, in a model of your own."""

import torch
from torch import nn

import tppkernels as tk


class NextType(nn.Module):
    def __init__(self, num_types: int, width: int = 32) -> None:
        super().__init__()
        self.embedding = nn.Embedding(num_types, width)
        self.attention = tk.HawkesAttention(
            width, 2, num_types
        )  # was nn.MultiheadAttention(width, 2)
        self.out = nn.Linear(width, num_types)

    def forward(self, times: torch.Tensor, types: torch.Tensor) -> torch.Tensor:
        x = self.embedding(types)
        return self.out(
            x + self.attention(x, times, types)
        )  # was self.attention(x, x, x, attn_mask=...)[0]


# The next type tells whether the last gap was short, which plain attention cannot see.
torch.manual_seed(0)
gaps = torch.where(torch.rand(64, 12) < 0.5, 0.1, 3.0)
times, types = gaps.cumsum(1), (gaps < 1).long().roll(1, 1)
model = NextType(2)
optimizer = torch.optim.Adam(model.parameters(), 2e-2)
for _ in range(150):
    logits = model(times, types)[:, 1:-1]
    loss = nn.functional.cross_entropy(logits.mT, types[:, 2:])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
print(f"accuracy {(logits.argmax(2) == types[:, 2:]).float().mean():.2f}")
