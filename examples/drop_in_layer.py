"""An ordinary PyTorch model, made time-aware by two lines."""

import torch
from torch import nn

import tppkernels as tk


class NextType(nn.Module):
    def __init__(self, num_types: int, width: int = 32) -> None:
        super().__init__()
        self.embedding = nn.Embedding(num_types, width)
        self.attention = nn.MultiheadAttention(width, 2, batch_first=True)
        self.out = nn.Linear(width, num_types)

    def forward(self, types: torch.Tensor) -> torch.Tensor:
        x = self.embedding(types)
        is_later = torch.ones(x.shape[1], x.shape[1], dtype=torch.bool).triu(1)
        attended, _ = self.attention(x, x, x, attn_mask=is_later, need_weights=False)
        return self.out(x + attended)


# Each sequence has one type by day and one by night. Plain attention cannot tell which is due.
torch.manual_seed(0)
half_days = torch.randint(1, 3, (256, 20)).cumsum(1)
types = torch.randint(4, (256, 2)).gather(1, half_days % 2)
days = half_days.double() / 2

model = NextType(num_types=4)
tk.patch(model, "lag_bias", periods=(1,))  # once
optimizer = torch.optim.Adam(model.parameters(), lr=2e-2)
for _ in range(60):
    tk.set_times(model, days[:, :-1], next_times=days[:, 1:])  # before each batch
    logits = model(types[:, :-1])
    loss = nn.functional.cross_entropy(logits.mT, types[:, 1:])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
accuracy = (logits.argmax(2) == types[:, 1:]).float().mean()
print(f"accuracy {accuracy:.2f}")
