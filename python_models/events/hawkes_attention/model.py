"""Hawkes Attention: a transformer over events, in which time enters through learned lag kernels."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn

import tppkernels as tk
from python_models.blocks import (
    EventGSMAttention,
    PlainAttention,
    Transformer,
    sinusoids,
)
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import ForecastWindow, IntensityModel, TransformerSettings
from python_models.events.hawkes_attention.cycles import Cycles, CycleStatistics, find_windows
from python_models.events.laws.base import Law
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.habits import HabitStatistics, can_have_habits
from python_models.events.parts.heads import AttentionHead, LinearHead, StepsHead
from python_models.events.parts.repeats import RepeatLaw, Standing
from python_models.events.parts.starting import choose_repeat_law
from python_models.events.parts.traits import traits_of
from python_models.events.scope import Scope
from python_models.fused import Dropout, chain
from python_models.settings import Depth, Fraction, Pieces, Width
from tppkernels.layers.projections import Projections
from tppkernels.ops.rowwise.stages import Add

KERNEL_REACH = 50  # in mean gaps: the lags over which a kernel's first units are spread


class HawkesAttentionSettings(TransformerSettings):
    head_dim: Width | None = None
    attention_dropout: Fraction = 0.0
    encoder: Literal["hawkes", "gsm", "bias", "plain"] = "hawkes"
    window: int | None = Field(None, ge=1, le=65536)  # the last events that each layer attends to
    components: int = Field(4, ge=1, le=16)  # of the GSM kernel
    head: Literal["steps", "linear", "attention"] = "steps"
    pieces: Pieces = 32
    cycles: int = Field(16, ge=0, le=64)  # the most windows of `Cycles`, for the steps head
    habits: bool = True  # whether the steps head counts each sequence's own types
    starting_law: Literal["auto", "on", "off"] = "auto"  # a `RepeatLaw`, for the steps head
    # Whether the correction to that law is kept. With auto, it is shrunk as validation says.
    correction: Literal["auto", "on", "off"] = "auto"
    gap_embedding: bool = True
    phi_width: Width = 8
    phi_depth: Depth = 2
    log_lag: bool = True
    shared_phi: bool = False
    positional_encoding: bool = False
    d_rnn: int = Field(32, ge=0, le=4096)  # the width of an LSTM after the blocks; 0 for none


class HawkesAttentionStatistics(CycleStatistics, HabitStatistics):
    starting_law: RepeatLaw | None = None
    # Whether the fixed factors on that law are speeds of operational time, so that a burst does not
    # raise a sequence's rate. In runs that were stored without this key, they scale the rate alone.
    factors_are_speeds: bool = False


class HawkesAttentionModel(IntensityModel[HawkesAttentionSettings]):
    """Embeds the events, encodes them by attention and an LSTM, and reads the law off with a head."""

    Settings = HawkesAttentionSettings
    Statistics = HawkesAttentionStatistics
    statistics: HawkesAttentionStatistics

    def __init__(
        self, settings: HawkesAttentionSettings, statistics: HawkesAttentionStatistics
    ) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        gap_pieces = settings.pieces if settings.gap_embedding else 0
        self.embedding = EventEmbedding(statistics, width, gap_pieces)
        layers = [self._attention() for _ in range(settings.layers)]
        self.encoder = Transformer(layers, width, settings.d_hidden, settings.dropout)
        self.dropout = Dropout(settings.dropout)
        if settings.d_rnn:
            self.rnn = nn.LSTM(width, settings.d_rnn, batch_first=True)
            self.rnn_out = nn.Linear(settings.d_rnn, width)
        self.head = self._head()
        self.cycles = Cycles(statistics) if statistics.windows else None

    def law(self, scope: Scope) -> Law:
        x = self.embedding(scope)
        if self.settings.positional_encoding:
            x = x + sinusoids(scope.positions, x.shape[-1])
        hidden = self.encoder(chain(x, self.dropout), scope.fusable_attend)
        if self.settings.d_rnn:
            hidden = chain(scope.recur(self.rnn, hidden), self.rnn_out, Add(hidden))
        law = self.head(hidden, scope)
        return law if self.cycles is None else self.cycles(law, scope)

    def _head(self) -> StepsHead | LinearHead | AttentionHead:
        statistics = self.statistics
        if self.settings.head == "linear":
            return LinearHead(statistics, self.settings.d_model)
        if self.settings.head == "attention":
            return AttentionHead(statistics, self._hawkes_attention(window=None))
        return StepsHead(
            statistics,
            self.settings.d_model,
            self.settings.pieces,
            starting_law=statistics.starting_law,
            has_habits=statistics.has_habits,
            factors_are_speeds=statistics.factors_are_speeds,
        )

    def _attention(self) -> Projections:
        """One layer of the encoder."""
        settings = self.settings
        if settings.encoder == "hawkes":
            return self._hawkes_attention(settings.window)
        if settings.encoder == "plain":
            return PlainAttention(
                settings.d_model, settings.heads, head_dim=settings.head_dim, window=settings.window
            )
        if settings.encoder == "bias":
            num_types = 1 if settings.shared_phi else self.statistics.num_types + 1
            return tk.LagBiasAttention(
                settings.d_model,
                settings.heads,
                num_types,
                head_dim=settings.head_dim,
                dropout=settings.attention_dropout,
                window=settings.window,
                phi_width=settings.phi_width,
                phi_depth=settings.phi_depth,
                log_lag=settings.log_lag,
            )
        return EventGSMAttention(
            settings.d_model,
            settings.heads,
            settings.components,
            head_dim=settings.head_dim,
            dropout=settings.attention_dropout,
            causal=True,
            window=settings.window,
            time_scale=32,
            time_origin=0,
        )

    def _hawkes_attention(self, window: int | None) -> tk.HawkesAttention:
        settings = self.settings
        return tk.HawkesAttention(
            settings.d_model,
            settings.heads,
            self.statistics.num_types + 1,
            head_dim=settings.head_dim,
            dropout=settings.attention_dropout,
            window=window,
            phi_width=settings.phi_width,
            phi_depth=settings.phi_depth,
            log_lag=settings.log_lag,
            shared_phi=settings.shared_phi,
        )

    @classmethod
    def measure(
        cls, data: EventData, settings: HawkesAttentionSettings
    ) -> HawkesAttentionStatistics:
        plain = data.statistics()
        if settings.head != "steps":
            return HawkesAttentionStatistics(**plain.model_dump())
        if plain.silence is not None and not settings.endings:
            plain = plain.with_ending_odds(None)
        train = data.splits["train"]
        windows = find_windows(train, plain, settings.cycles) if settings.cycles else []
        law = choose_repeat_law(data, plain, settings.starting_law)
        if law is not None and plain.ending_odds is not None:  # the law has odds of its own
            plain = plain.with_ending_odds([0.0] * len(plain.ending_odds))
        return HawkesAttentionStatistics(
            **plain.model_dump(),
            windows=windows,
            recall=True,
            starting_law=law,
            factors_are_speeds=True,
            has_habits=settings.habits and can_have_habits(plain),
        )

    @classmethod
    def measure_again(
        cls, data: EventData, statistics: EventStatistics
    ) -> HawkesAttentionStatistics:
        assert isinstance(statistics, HawkesAttentionStatistics)
        if statistics.starting_law is None:
            return statistics
        law = choose_repeat_law(data, statistics, "auto") or statistics.starting_law
        return statistics.model_copy(update={"starting_law": law})

    @property
    def recalled_types(self) -> list[int]:
        return [] if self.cycles is None else self.cycles.recalled_types

    def prepare(self, train: Sequences) -> None:
        self.head.prepare(train)
        if not self.settings.log_lag:  # the paper's kernels, which keep their usual start
            return
        for module in self.modules():
            if isinstance(module, tk.LagKernel):
                module.spread_bends(KERNEL_REACH)

    def _corrections(self) -> list[Tensor]:
        """The weights by which the time of the next event departs from the starting law."""
        assert isinstance(self.head, StepsHead)
        endings = [] if self.ending is None else list(self.ending.parameters())
        return [*self.head.corrections(), *endings]

    @property
    def correction(self) -> Literal["auto", "on", "off"]:
        return "on" if self.statistics.starting_law is None else self.settings.correction

    @torch.no_grad()
    def scale_correction(self, strength: float) -> None:
        for weights in self._corrections():
            weights.mul_(strength)

    @property
    def has_closed_counts(self) -> bool:
        law = self.statistics.starting_law
        if law is None or law.regularity != 1 or self.cycles is not None:
            return False
        return not any(weights.any() for weights in self._corrections())

    def closed_counts(self, window: ForecastWindow) -> Tensor:
        scope = window.scope
        now = scope.ages + window.start
        traits = traits_of(self.statistics, scope.features, now)
        standing = Standing(scope.repeats, ages=now, operational_time=now, traits=traits)
        law = self.statistics.starting_law
        assert law is not None
        return window.chance * law.count_given_any(standing, window.limit - window.start)
