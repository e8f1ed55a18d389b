"""The names that a run knows, by which new data is read and forecasts are written."""

from pydantic import Field

from python_models.data.events.features import Feature
from python_models.data.tables.conventions import Conventions, StoredConventions
from python_models.data.tables.roles import RunRoles
from python_models.settings import Record

UNTYPED = "event"  # the one type of a log that has none


class Vocabulary(Record):
    types: list[str]
    time_unit: str | None = None
    time_origin: int = 0  # the second since 1970 that its times count from
    roles: dict[str, str] = Field(default_factory=dict)  # the columns of id, time, type and amount
    covariates: list[str] | None = None
    features: list[Feature] = Field(default_factory=list)
    conventions: StoredConventions = Conventions()

    def run_roles(self) -> RunRoles:
        is_untyped = "type" not in self.roles and self.types == [UNTYPED]
        return RunRoles(self.roles, is_untyped)

    def feature(self, place: int, name: str) -> Feature:
        """A run that lists no features takes each as a number."""
        return self.features[place] if place < len(self.features) else Feature(name=name)


def known_feature(known: Vocabulary | None, place: int, name: str) -> Feature | None:
    """The feature as a run has it. None if the data is not read for a run."""
    return None if known is None else known.feature(place, name)
