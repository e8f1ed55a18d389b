"""The names that a run knows, by which new data is read and forecasts are written."""

from pydantic import Field

from python_models.data.events.features import Feature
from python_models.data.habits import Habits
from python_models.settings import Record


class Vocabulary(Record):
    types: list[str]
    time_unit: str | None = None
    roles: dict[str, str] = Field(default_factory=dict)  # the columns of id, time, type and amount
    covariates: list[str] | None = None
    features: list[Feature] = Field(default_factory=list)
    habits: Habits = Habits()

    def feature(self, place: int, name: str) -> Feature:
        """A run that lists no features takes each as a number."""
        return self.features[place] if place < len(self.features) else Feature(name=name)
