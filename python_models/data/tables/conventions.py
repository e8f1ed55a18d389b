"""What was settled when a run's data was read, so that new data is read in the same way."""

from pydantic import Field

from python_models.settings import Record


class Conventions(Record):
    columns: list[str] = Field(default_factory=list)  # all that the table had, used or not
    time_columns: list[str] = Field(default_factory=list)
    dated: bool | None = None  # whether the times were dates; None if that was not recorded
    date_order: str | None = None
    decimal_marks: dict[str, str] = Field(default_factory=dict)  # by column

    def with_dated(self, time_unit: str | None) -> "Conventions":
        """With `dated` filled in. In runs that did not record it, only dates had a unit."""
        dated = time_unit is not None if self.dated is None else self.dated
        return self.model_copy(update={"dated": dated})
