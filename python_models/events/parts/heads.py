"""From the hidden state after an event to the law of the next one: head(hidden, scope) -> Law."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import tppkernels as tk
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.laws.base import Law
from python_models.events.laws.families import SoftplusLinearLaw
from python_models.events.laws.readout import ReadoutLaw
from python_models.events.laws.steps import LEAST_LOG_RATE, StagedStepsLaw, blur
from python_models.events.parts.age_tilts import AgeTilts
from python_models.events.parts.habits import MEMORIES, Habits, with_habits
from python_models.events.parts.starting_values import inverse_softplus, start_at, type_shares
from python_models.events.parts.timing import NoCorrection
from python_models.events.repeat_buying.correction import Correction
from python_models.events.repeat_buying.law import RepeatLaw
from python_models.events.scope import Scope
from python_models.fused import Deferred, chain
from tppkernels.ops.rowwise.stages import Clamp, Gelu, Linear, Lookup


class StepsHead(nn.Module):
    """From a hidden state to a `StepsLaw`. It is the default model's head.

    It gives a total rate for each piece of the gap, and a mix of types from the state and the piece.
    The pieces lie at quantiles of the training gaps.

    Args:
        statistics: The model's `EventStatistics`.
        width: Of the hidden state.
        pieces: About how many pieces the gap is cut into. Coarse times give fewer. Sharp edges in the
            gaps and long silences give more.
        starting_law: A fitted `RepeatLaw`. With it, what the head learns is a correction to that law's
            rate and odds of ending. See Models in the manual.
        has_habits: Whether the mix also uses counts of each sequence's earlier types.
        factors_are_speeds: Whether the fixed factors on the starting law change the speed of a
            sequence's clock. If not, they scale its rate alone.

    Examples:
        >>> from python_models.events.base import EventSettings, IntensityModel
        >>> from python_models.events.parts.embedding import EventEmbedding
        >>> from python_models.events.parts.heads import StepsHead
        >>> class LastEvent(IntensityModel):
        ...     Settings = EventSettings
        ...
        ...     def __init__(self, settings, statistics):
        ...         super().__init__(settings, statistics)
        ...         self.embedding = EventEmbedding(statistics, width=8)
        ...         self.head = StepsHead(statistics, width=8, pieces=4)
        ...
        ...     def prepare(self, train):
        ...         self.head.prepare(train)
        ...
        ...     def law(self, scope):
        ...         return self.head(self.embedding(scope), scope)
        >>> models.register("last-event", LastEvent)
        >>> run = models.fit(models.simulate(sequences=20), model="last-event", epochs=1)
        >>> run.model.head.knots[0]  # where the first piece begins
        tensor(0.)
    """

    knots: Tensor
    blur: Tensor

    def __init__(
        self,
        statistics: EventStatistics,
        width: int,
        pieces: int,
        starting_law: RepeatLaw | None = None,
        has_habits: bool = False,
        factors_are_speeds: bool = True,
    ) -> None:
        super().__init__()
        self.statistics = statistics
        self.correction = (
            NoCorrection(statistics, pieces)
            if starting_law is None
            else Correction(starting_law, statistics, pieces, factors_are_speeds)
        )
        self.register_buffer("knots", self.correction.head_knots.clone())
        self.register_buffer("blur", blur(len(self.knots)), persistent=False)
        self.totals = nn.Linear(width, len(self.knots))
        self.state = nn.Linear(width, width)
        self.piece = nn.Embedding(len(self.knots), width)
        self.habits = Habits(statistics.num_types) if has_habits else None
        self.age_tilts = AgeTilts(statistics) if statistics.age_knots else None
        strengths = len(MEMORIES) if has_habits else 0
        self.mix = nn.Linear(width, statistics.num_types + strengths)
        nn.init.normal_(self.piece.weight, std=0.1)
        can_end = statistics.ending_odds is not None
        self.ending = nn.Parameter(torch.zeros(1, width)) if can_end else None

    def prepare(self, train: Sequences) -> None:
        """Starts the head near the best law that ignores the history, or at its `starting_law`.

        Args:
            train: What the model's `prepare` is given.

        Examples:
            >>> from python_models.data.sequences import Sequences
            >>> from python_models.data.statistics import EventStatistics
            >>> from python_models.events.parts.heads import StepsHead
            >>> train = Sequences.from_lists([np.arange(101.0) ** 2], [np.arange(101) % 4 == 0])
            >>> head = StepsHead(EventStatistics.of(train, num_types=2), width=8, pieces=4)
            >>> head.prepare(train)
            >>> head.mix.bias.detach().exp().round(decimals=2)  # the shares of the types
            tensor([0.7500, 0.2500])
        """
        self.correction.prepare(train, self.totals)
        if self.age_tilts is not None:
            self.age_tilts.prepare(train)
        shares = type_shares(train, self.statistics.num_types)
        strengths = [] if self.habits is None else [self.habits.prepare(shares)]
        start_at(self.mix, torch.cat([shares.log(), *strengths]))

    def timing_weights(self) -> list[Tensor]:
        """Those that decide when the next event comes, and not its type."""
        ending = [] if self.ending is None else [self.ending]
        return [self.totals.weight, self.totals.bias, *ending]

    def _blurred_pieces(self) -> Tensor:
        """The embedding of each piece of the law."""
        return self.correction.by_piece(self.blur @ self.piece.weight)

    def _mix_logits(self, hidden: Tensor, scope: Scope) -> Callable[[Tensor], Tensor]:
        """A map from pieces [B, N, Q] to the logits of the types [B, N, Q, K]."""
        pieces = scope.unchanging(self.piece, self._blurred_pieces)
        evidence = None if self.habits is None else self.habits.evidence(scope)

        def logits(piece: Tensor) -> Tensor:
            mixing = Lookup(pieces, piece), Gelu(), self.mix
            is_one_for_each_event = piece.shape == (*hidden.shape[:-1], 1)
            if is_one_for_each_event:  # then `state` can share the kernel
                out = chain(hidden[..., None, :], self.state, *mixing)
            else:
                state = chain(hidden, self.state)[..., None, :]
                out = chain(state.expand(*piece.shape, -1), *mixing)
            return out if evidence is None else with_habits(out, evidence)

        return logits

    def forward(self, hidden: Tensor, scope: Scope) -> Law:
        """The law of the next event after each event. Call it as `head(hidden, scope)`.

        Args:
            hidden: `[B, N, width]`, the state after each event.
            scope: The scope that the model's `law` was given.

        Returns:
            A `StepsLaw` of the batch shape `[B, N]`.

        Examples:
            >>> from python_models.events.parts.heads import StepsHead
            >>> from python_models.events.scope import Whole
            >>> run = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1)
            >>> head = StepsHead(run.model.statistics, width=8, pieces=4)
            >>> scope = Whole(torch.zeros(1, 1).double(), torch.tensor([[0]]), torch.tensor([1]))
            >>> head(torch.randn(1, 1, 8), scope).integral(torch.zeros(1, 1)).item()
            0.0
        """
        weight = scope.unchanging(self.totals, lambda: self.blur @ self.totals.weight)
        outputs = Deferred(hidden).then(Linear(weight, self.totals.bias))
        ending = None if self.ending is None else hidden @ self.ending[0]
        logits = self._mix_logits(hidden, scope)
        timing = self.correction(outputs, ending, scope)
        log_totals = timing.log_rates.then(Clamp(LEAST_LOG_RATE, self.statistics.top_log_rate))
        law = StagedStepsLaw(timing.knots, log_totals, logits)
        law.ending = timing.ending
        law.penalty = timing.penalty
        return law if self.age_tilts is None else law.with_mix_scaled(self.age_tilts(scope))


class LinearHead(nn.Module):
    """From a hidden state `h` to a `SoftplusLinearLaw`, as in the Transformer Hawkes process.

    The rate of type `c` is `softplus(w_c * tau + a_c . h + mu_c)`. Use it like `StepsHead`: call
    `head.prepare(train)` in the model's `prepare`, and `head(hidden, scope)` in its `law`.

    Args:
        statistics: The model's `EventStatistics`.
        width: Of the hidden state.

    Examples:
        >>> from python_models.events.parts.heads import LinearHead
        >>> from python_models.events.scope import Whole
        >>> run = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1)
        >>> head = LinearHead(run.model.statistics, width=8)
        >>> scope = Whole(torch.zeros(1, 1).double(), torch.tensor([[0]]), torch.tensor([1]))
        >>> type(head(torch.randn(1, 1, 8), scope)).__name__
        'SoftplusLinearLaw'
    """

    def __init__(self, statistics: EventStatistics, width: int) -> None:
        super().__init__()
        self.base = nn.Linear(width, statistics.num_types)
        self.slope = nn.Parameter(torch.zeros(statistics.num_types))

    def prepare(self, train: Sequences) -> None:
        start_at(self.base, inverse_softplus(type_shares(train, self.base.out_features)))

    def forward(self, hidden: Tensor, scope: Scope) -> Law:
        return SoftplusLinearLaw(self.base(hidden), self.slope)


class AttentionHead(nn.Module):
    """softplus(mu_c + a_c . h(t)), where h(t) = h + attention from the last event moved to time t."""

    def __init__(self, statistics: EventStatistics, attention: tk.HawkesAttention) -> None:
        super().__init__()
        self.attention = attention
        self.readout = nn.Linear(attention.d_model, statistics.num_types)

    def prepare(self, train: Sequences) -> None:
        start_at(self.readout, inverse_softplus(type_shares(train, self.readout.out_features)))

    def forward(self, hidden: Tensor, scope: Scope) -> Law:
        layer = self.attention
        q, k, v = layer.split(hidden)
        # All that follows the attention is linear, so each value goes straight to the K logits.
        to_logits = (self.readout.weight @ layer.out.weight).T.unflatten(0, (layer.num_heads, -1))
        keys = scope.remember(layer, k, v @ to_logits)
        return ReadoutLaw(scope, layer, q, keys, self.readout(hidden + layer.out.bias))
