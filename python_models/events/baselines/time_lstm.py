"""Time-LSTM (Zhu et al., 2017), in its second form: two of its gates see the gap."""

import torch
from torch import Tensor, nn

from python_models.data.statistics import EventStatistics
from python_models.events.baselines.encoded import EncodedModel, EncodedSettings
from python_models.events.scope import Scope
from python_models.settings import Count


class TimeLSTMSettings(EncodedSettings):
    epochs: Count = 20


class TimeLSTMEncoder(nn.Module):
    """One time gate lets an event into this step's output, and one into the lasting cell.

    The first can only close as the gap grows.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.from_event = nn.Linear(width, 6 * width)
        self.from_gap = nn.Parameter(torch.randn(3, width))
        self.from_hidden = nn.Linear(width, 4 * width, bias=False)

    def _inputs(self, x: Tensor, gaps: Tensor) -> Tensor:
        """[..., 6 d]: the two time gates, and the event's part of the other gates and the candidate."""
        width = self.width
        now, lasting, out, others = self.from_event(x).split([width, width, width, 3 * width], -1)
        gaps = gaps.clamp(min=0).log1p()[..., None]
        closing, on_lasting, on_out = self.from_gap
        now = torch.sigmoid(now + torch.sigmoid(-gaps * closing.abs()))
        lasting = torch.sigmoid(lasting + torch.sigmoid(gaps * on_lasting))
        return torch.cat([now, lasting, out + gaps * on_out, others], -1)

    def _update(self, state: Tensor, inputs: Tensor, gap: Tensor) -> Tensor:
        """`inputs` has taken in the gap already."""
        hidden, cell = state.chunk(2, -1)
        now, lasting, of_event = inputs.split([self.width, self.width, 4 * self.width], -1)
        gates, candidate = (of_event + self.from_hidden(hidden)).split(3 * self.width, -1)
        out, take, keep = gates.sigmoid().chunk(3, -1)
        taken = take * candidate.tanh()
        kept = keep * cell
        hidden = out * torch.addcmul(kept, now, taken).tanh()
        return torch.cat([hidden, torch.addcmul(kept, lasting, taken)], -1)

    def forward(self, x: Tensor, scope: Scope) -> Tensor:
        states = scope.fold(self, self._update, 2 * self.width, self._inputs(x, scope.gaps))
        return states[..., : self.width].contiguous()


class TimeLSTM(EncodedModel):
    Settings = TimeLSTMSettings

    def __init__(self, settings: TimeLSTMSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics, TimeLSTMEncoder(settings.d_model))
