"""What was settled when a run's data was read, so that new data is read in the same way."""

from typing import Annotated, Literal

from pydantic import AliasChoices, Field

from python_models.settings import Record


class Conventions(Record):
    columns: list[str] = Field(default_factory=list)  # all that the table had, used or not
    time_columns: list[str] = Field(default_factory=list)
    dated: bool | None = None  # whether the times were dates; None if that was not recorded
    date_order: str | None = None
    decimal_marks: dict[str, str] = Field(default_factory=dict)  # by column
    layout: Literal["meds", "units"] | None = None  # of a field's own standard


# run.json has them under the key `habits`.
StoredConventions = Annotated[
    Conventions,
    Field(validation_alias=AliasChoices("habits", "conventions"), serialization_alias="habits"),
]
