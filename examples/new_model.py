"""A new model in one file. Defining `law` gives it training, scores, forecasts and a report."""

import tempfile

from torch import nn

import python_models as jobs
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.heads import StepsHead


class GRUModel(IntensityModel):
    class Settings(EventSettings):
        width: int = 16

    def __init__(self, settings, statistics):
        super().__init__(settings, statistics)
        self.embedding = EventEmbedding(statistics, settings.width, gap_pieces=16)
        self.gru = nn.GRU(settings.width, settings.width, batch_first=True)
        self.head = StepsHead(statistics, settings.width, pieces=16)

    def prepare(self, train):
        self.head.prepare(train)

    def law(self, scope):
        # Going through the scope lets roll-outs carry the GRU's state from step to step.
        return self.head(scope.recur(self.gru, self.embedding(scope)), scope)


jobs.register("gru", GRUModel)
log = jobs.simulate(sequences=200, events=30)
with tempfile.TemporaryDirectory() as folder:
    run = jobs.fit(log, folder, model="gru", epochs=4)
    scores = jobs.evaluate(run, data=log, horizon=5, samples=16)
print(f"gain {scores['log_likelihood'] - scores['baselines']['markov']['log_likelihood']:.2f}")
