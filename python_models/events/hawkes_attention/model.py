"""Hawkes Attention: a transformer over events, in which time enters through learned lag kernels."""

from typing import Literal

import torch
from torch import Tensor, nn

import tppkernels as tk
from python_models.blocks import Transformer, sinusoids
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Sequences
from python_models.events.abilities import CountFormula
from python_models.events.base import IntensityModel
from python_models.events.hawkes_attention.cycles import Cycles, find_windows
from python_models.events.hawkes_attention.layers import encoder_attention, hawkes_attention
from python_models.events.hawkes_attention.settings import (
    HawkesAttentionSettings,
    HawkesAttentionStatistics,
)
from python_models.events.hawkes_attention.timeouts import censored_at_timeouts, find_timeouts
from python_models.events.laws.base import Law
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.habits import can_have_habits
from python_models.events.parts.heads import AttentionHead, LinearHead, StepsHead
from python_models.events.repeat_buying.correction import Correction
from python_models.events.repeat_buying.starting import choose_starting_law
from python_models.events.scope import Scope
from python_models.fused import Dropout, LinearBranch

BEND_LAGS = 50  # in mean gaps: the lags over which a kernel's first units are spread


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
        layers = [encoder_attention(settings, statistics.num_types) for _ in range(settings.layers)]
        self.encoder = Transformer(layers, width, settings.d_hidden, settings.dropout)
        self.dropout = Dropout(settings.dropout)
        if settings.d_rnn:
            self.rnn = nn.LSTM(width, settings.d_rnn, batch_first=True)
            self.rnn_out = LinearBranch(settings.d_rnn, width)
        self.head = self._head()
        self.cycles = Cycles(statistics) if statistics.windows else None
        if self.cycles is not None:
            self.recalled_types = self.cycles.recalled_types

    def law(self, scope: Scope) -> Law:
        x = self.embedding(scope)
        if self.settings.positional_encoding:
            x = x + sinusoids(scope.positions, x.shape[-1])
        hidden = self.encoder(self.dropout(x), scope)
        if self.settings.d_rnn:
            hidden = self.rnn_out(scope.recur(self.rnn, hidden), residual=hidden)
        law = self.head(hidden, scope)
        return law if self.cycles is None else self.cycles(law, scope)

    def _head(self) -> StepsHead | LinearHead | AttentionHead:
        statistics = self.statistics
        if self.settings.head == "linear":
            return LinearHead(statistics, self.settings.d_model)
        if self.settings.head == "attention":
            attention = hawkes_attention(self.settings, statistics.num_types, window=None)
            return AttentionHead(statistics, attention)
        return StepsHead(
            statistics,
            self.settings.d_model,
            self.settings.pieces,
            starting_law=statistics.starting_law,
            has_habits=statistics.has_habits,
            factors_are_speeds=statistics.factors_are_speeds,
        )

    @classmethod
    def measure(
        cls, data: EventData, settings: HawkesAttentionSettings
    ) -> HawkesAttentionStatistics:
        plain = super().measure(data, settings)
        if settings.head != "steps":
            return HawkesAttentionStatistics(**plain.model_dump())
        if plain.silence is not None and not settings.endings:
            plain = plain.with_ending_odds(None)
        train = data.splits["train"]
        windows = find_windows(train, plain, settings.cycles) if settings.cycles else []
        windows += find_timeouts(train, plain, windows, settings.cycles - len(windows))
        law = choose_starting_law(data, plain, settings.starting_law)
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

    def prepare(self, train: Sequences) -> None:
        statistics = self.statistics
        self.head.prepare(censored_at_timeouts(train, statistics.windows, statistics.mean_gap))
        if not self.settings.log_lag:  # the paper's kernels, which keep their usual start
            return
        for module in self.modules():
            if isinstance(module, tk.LagKernel):
                module.spread_bends(BEND_LAGS)

    # Where it starts from the law of repeat buying, the network is a correction to that law.

    def measure_again(self, data: EventData) -> HawkesAttentionStatistics:
        statistics = self.statistics
        if statistics.starting_law is None:
            return statistics
        law = choose_starting_law(data, statistics, "auto") or statistics.starting_law
        return statistics.model_copy(update={"starting_law": law})

    @property
    def correction(self) -> Literal["auto", "on", "off"]:
        """Without a starting law there is nothing to shrink towards, so the network is kept whole."""
        return "on" if self.statistics.starting_law is None else self.settings.correction

    @property
    def _wrapper(self) -> Correction:
        wrapper = self.head.correction
        assert isinstance(wrapper, Correction)
        return wrapper

    def _correcting_weights(self) -> list[Tensor]:
        """With these at 0, the time of the next event follows the starting law."""
        assert isinstance(self.head, StepsHead)
        of_ending = [] if self.ending is None else list(self.ending.parameters())
        return [*self.head.timing_weights(), self._wrapper.log_factors, *of_ending]

    @torch.no_grad()
    def scale_correction(self, strength: float) -> None:
        for weights in self._correcting_weights():
            weights.mul_(strength)

    def count_formula(self) -> CountFormula | None:
        if self.statistics.starting_law is None or self.cycles is not None:
            return None
        is_corrected = any(weights.any() for weights in self._correcting_weights())
        return None if is_corrected else self._wrapper.uncorrected.count_formula()
