"""Gaps as tokens, and the samplers of a language model."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from python_models.data.sequences import Array
from python_models.data.statistics import EventStatistics


class GapTokenizer(nn.Module):
    """Gaps in mean gaps <-> bins. "equal" is Kairos's Eq. 2. A "quantile" bin stands for its mean."""

    edges: Tensor
    centres: Tensor

    def __init__(self, statistics: EventStatistics, bins: int, binning: str) -> None:
        super().__init__()
        self.binning = binning
        if binning == "equal":
            centres = np.linspace(0, statistics.max_gap / statistics.mean_gap, bins + 1)
            edges = (centres[1:] + centres[:-1]) / 2
        else:
            centres = statistics.knots_through_silence(bins)
            edges = centres[1:]
            if statistics.silence is not None:  # a bin may hold silences alone, and so no mean
                right = np.append(edges, statistics.longest_wait / statistics.mean_gap)
                centres = (centres + right) / 2
        self.register_buffer("edges", torch.tensor(edges).float())
        self.register_buffer("centres", torch.tensor(centres).float())

    def __len__(self) -> int:
        return len(self.centres)

    def prepare(self, gaps: Array) -> None:
        if self.binning == "quantile":
            values = torch.tensor(gaps).float()
            self.centres.scatter_reduce_(0, self.encode(values), values, "mean", include_self=False)

    def encode(self, gaps: Tensor) -> Tensor:
        return torch.bucketize(gaps.contiguous(), self.edges, right=True)

    def decode(self, bins: Tensor) -> Tensor:
        return self.centres[bins]

    def extents(self) -> tuple[Tensor, Tensor]:
        """[bins] each: the ends of the widest interval within each bin that has the bin's mean."""
        left = nn.functional.pad(self.edges, (1, 0))
        right = nn.functional.pad(self.edges, (0, 1), value=math.inf)
        half = torch.minimum(self.centres - left, right - self.centres).clamp(min=0)
        return self.centres - half, self.centres + half

    def shares_beyond(self, waits: Tensor) -> Tensor:
        """[...] -> [..., bins]: the share of each bin's gaps that are at least this long."""
        low, high = self.extents()
        waits = waits[..., None].float()
        shares = ((high - waits) / (high - low).clamp(min=1e-30)).clamp(0, 1)
        return torch.where(waits <= low, 1, shares)

    def draw_beyond(self, bins: Tensor, waits: Tensor, generator: torch.Generator | None) -> Tensor:
        """A gap from each bin's extent, of at least `waits`. A bin that is over starts anew."""
        low, high = (x[bins] for x in self.extents())
        high = torch.where(waits > high, waits + high - low, high)
        low = low.maximum(waits)
        return torch.lerp(low, high, torch.empty_like(low).uniform_(generator=generator))


def truncated(logits: Tensor, top_k: int, top_p: float, temperature: float) -> Tensor:
    """Log-probabilities of the `top_k` likeliest (0: all), then of the fewest that reach `top_p`."""
    logits = logits / temperature
    if top_k or top_p < 1:
        ordered, order = logits.sort(dim=-1, descending=True, stable=True)
        ordered[..., top_k or ordered.shape[-1] :] = -math.inf
        if top_p < 1:
            shares = ordered.softmax(-1)
            beyond = shares.cumsum(-1) - shares >= top_p - 1e-6
            beyond[..., 0] = False
            ordered = ordered.masked_fill(beyond, -math.inf)
        logits = logits.scatter(-1, order, ordered)
    return logits.log_softmax(-1)
