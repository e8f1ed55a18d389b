"""What is known of one trial of a search."""

from typing import Literal

from python_models.settings import Record
from python_models.tuning.space import Values


class Trial(Record):
    number: int  # 0 has the default settings
    values: Values  # of the settings that are searched
    state: Literal["running", "complete", "pruned", "failed"] = "running"
    score: float | None = None  # of a pruned trial, when it was stopped
    epochs: int | None = None
    seconds: float | None = None
    error: str | None = None
    worker: str | None = None
    deaths: int = 0  # how many processes were killed while they ran it
