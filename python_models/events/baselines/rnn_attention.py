"""A recurrent network with attention over its own past states, a baseline of the NsTKA paper."""

from torch import Tensor, nn

from python_models.blocks import plain_transformer
from python_models.data.statistics import EventStatistics
from python_models.events.baselines.encoded import EncodedModel, EncodedSettings
from python_models.events.parts.history_gru import GapEmbedding
from python_models.events.scope import Scope
from python_models.settings import AttentionSizes, Depth, Fraction


class RNNAttentionSizes(AttentionSizes):
    layers: Depth = 1  # of attention
    dropout: Fraction = 0.1


class RNNAttentionSettings(RNNAttentionSizes, EncodedSettings):
    pass


class RNNAttentionEncoder(nn.Module):
    def __init__(self, sizes: RNNAttentionSizes) -> None:
        super().__init__()
        self.gap = GapEmbedding(sizes.d_model)
        self.rnn = nn.LSTM(sizes.d_model, sizes.d_model, batch_first=True)
        self.attention = plain_transformer(sizes)

    def forward(self, x: Tensor, scope: Scope) -> Tensor:
        states = scope.recur(self.rnn, x + self.gap(scope.gaps))
        return self.attention(states, scope)


class RNNAttention(EncodedModel):
    Settings = RNNAttentionSettings

    def __init__(self, settings: RNNAttentionSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics, RNNAttentionEncoder(settings))
