"""The names that a series run knows, by which new data is read."""

from python_models.data.tables.conventions import Conventions, StoredConventions
from python_models.settings import Record


class SeriesVocabulary(Record):
    columns: list[str]
    classes: list[str]
    time_unit: str | None = None
    conventions: StoredConventions = Conventions()
