"""From the outputs of the `steps` head, one for each piece of the gap, to the rates in them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from python_models.data.sequences import Array, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.parts.starting_values import start_at
from python_models.events.scope import Scope
from python_models.fused import Deferred


class Timing(NamedTuple):
    """When the next event comes, if it does. `Law` says what `ending` and `penalty` are."""

    knots: Tensor  # [P]
    log_rates: Deferred  # [B, N, P]
    ending: Tensor | float
    penalty: Tensor | float = 0.0


class NoCorrection(nn.Module):
    """Without a law to correct, the outputs are the log rates themselves."""

    head_knots: Tensor

    def __init__(self, statistics: EventStatistics, pieces: int) -> None:
        super().__init__()
        self.statistics = statistics
        knots = torch.tensor(statistics.knots_through_silence(pieces)).float()
        self.register_buffer("head_knots", knots, persistent=False)

    def _usual_rates(self, train: Sequences) -> Array:
        """[P]: the best ones that ignore the history."""
        knots = self.head_knots.cpu().double().numpy()
        if self.statistics.silence is not None or train.open_ended().any():
            return self.statistics.piecewise_fit(train, knots).best_rates()
        gaps = train.gaps() / self.statistics.mean_gap
        piece = np.searchsorted(knots, gaps, side="right") - 1
        counts = np.bincount(piece, minlength=len(knots))
        # The time spent in each piece: by the gaps that end in it, and by those that outlast it.
        spent = np.bincount(piece, gaps - knots[piece], len(knots))
        spent += (len(gaps) - counts.cumsum()) * np.diff(knots, append=knots[-1])
        return (counts + 0.5) / np.maximum(spent, 1e-9)

    def prepare(self, train: Sequences, outputs: nn.Linear) -> None:
        """Starts the layer that gives the outputs."""
        log_rates = torch.tensor(self._usual_rates(train)).log()
        start_at(outputs, log_rates.clamp(max=self.statistics.top_log_rate - 0.5))

    def by_piece(self, of_head_pieces: Tensor) -> Tensor:
        """From a row for each of the head's pieces to one for each piece of the `Timing`."""
        return of_head_pieces

    def forward(self, outputs: Deferred, ending: Tensor | None, scope: Scope) -> Timing:
        return Timing(self.head_knots, outputs, 0.0 if ending is None else ending)
