"""A sequence tends to repeat its own types. A small network cannot keep count of each."""

import torch
from torch import Tensor, nn

from python_models import devices
from python_models.data.statistics import EventStatistics
from python_models.events.parts.scan import linear_scan
from python_models.events.scope import Scope
from tppkernels.ops.runtime import modes

MOST_TYPES = 1000  # as it holds a few numbers for each event and type
MEMORIES = (1.0, 0.93, 0.7)  # the share of a count that outlasts one more event
PRIOR_EVENTS = 4.0  # that a sequence's own counts are weighed against
FIRST_STRENGTH = 0.1
SHORT_ROWS = 128  # events. Up to this many, one matrix product counts sooner than a scan does


@modes.cached_when_eager
def _shares_left(device: torch.device) -> Tensor:
    """[SHORT_ROWS, memories, SHORT_ROWS]: at [i, m, j], how much event j still counts at event i."""
    places = torch.arange(SHORT_ROWS, device=device)
    since = (places[:, None] - places)[:, None]
    kept = devices.constant(MEMORIES, torch.float32, device)[:, None]
    return torch.where(since >= 0, kept ** since.clamp(min=0), 0)


class HabitStatistics(EventStatistics):
    has_habits: bool = False


def can_have_habits(statistics: EventStatistics) -> bool:
    return 1 < statistics.num_types <= MOST_TYPES


class Habits(nn.Module):
    """Scales each type's share by the product of (1 + count / usual) ** strength over `MEMORIES`.

    At strength 1, that is how a Dirichlet prior learns from counts. A network sets the strengths.
    """

    usual_counts: Tensor  # [K], in PRIOR_EVENTS events

    def __init__(self, num_types: int) -> None:
        super().__init__()
        self.register_buffer("usual_counts", torch.ones(num_types))

    def prepare(self, type_shares: Tensor) -> Tensor:
        """Returns the strengths to start from."""
        self.usual_counts.copy_(PRIOR_EVENTS * type_shares)
        return torch.full((len(MEMORIES),), FIRST_STRENGTH)

    def evidence(self, scope: Scope) -> Tensor:
        """[B, N, memories, K]: log(1 + count / usual), up to and with each event."""
        kept = devices.constant(MEMORIES, torch.float32, scope.types.device)[:, None]

        def increments() -> Tensor:
            """[K + 1, K]. The unknown type has none."""
            return nn.functional.pad(torch.diag(1 / self.usual_counts), (0, 0, 0, 1))

        new = nn.functional.embedding(scope.types, scope.unchanging(self, increments))[:, :, None]
        shape = (*scope.types.shape, len(MEMORIES), -1)

        def whole() -> Tensor:
            length = shape[1]
            if length > SHORT_ROWS:
                return linear_scan(kept.expand(1, length, -1, 1), new.expand(shape)).flatten(2)
            shares = _shares_left(new.device)[:length, :, :length].flatten(0, 1)
            return torch.bmm(shares.expand(len(new), -1, -1), new[:, :, 0]).view(shape).flatten(2)

        def step(counts: Tensor) -> Tensor:
            torch.addcmul(new, kept, counts.view(shape), out=counts.view(shape))
            return counts

        return scope.carry(self, whole, step).view(shape).log1p()


def with_habits(outputs: Tensor, evidence: Tensor) -> Tensor:
    """Logits [..., Q, K], from plain ones and strengths side by side, and `Habits.evidence`."""
    memories, num_types = evidence.shape[-2:]
    logits, strengths = outputs.flatten(0, -3).split([num_types, memories], -1)
    return torch.baddbmm(logits, strengths, evidence.flatten(0, -3)).view(*outputs.shape[:-1], -1)
