"""The Transformer Hawkes process (Zuo et al., 2020)."""

from python_models.blocks import plain_transformer, sinusoids
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import IntensityModel, TransformerSettings
from python_models.events.laws.base import Law
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.heads import LinearHead
from python_models.events.scope import Scope


class THP(IntensityModel[TransformerSettings]):
    """Plain attention over types plus sinusoids of time, and the linear head."""

    Settings = TransformerSettings

    def __init__(self, settings: TransformerSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        self.embedding = EventEmbedding(statistics, settings.d_model)
        self.encoder = plain_transformer(settings)
        self.head = LinearHead(statistics, settings.d_model)

    def prepare(self, train: Sequences) -> None:
        self.head.prepare(train)

    def law(self, scope: Scope) -> Law:
        x = self.embedding(scope) + sinusoids(scope.times, self.settings.d_model)
        return self.head(self.encoder(x, scope), scope)
