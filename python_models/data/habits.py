"""What was settled when a run's data was read, so that new data is read in the same way."""

from pydantic import Field

from python_models.settings import Record


class Habits(Record):
    columns: list[str] = Field(default_factory=list)  # all that the table had, used or not
    time_columns: list[str] = Field(default_factory=list)
    date_order: str | None = None
    decimal_marks: dict[str, str] = Field(default_factory=dict)  # by column
