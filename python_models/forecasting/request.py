"""What a forecast is asked for."""

from typing import Literal

from pydantic import Field

from python_models.settings import Record, parse

MAX_SAMPLES = 16_384
MAX_EVENTS = 10_000  # of one future, which is what `tk.consensus` takes


class Request(Record):
    events: int | None = Field(None, ge=1, le=MAX_EVENTS)
    window: float | None = Field(None, gt=0)
    samples: int = Field(128, ge=1, le=MAX_SAMPLES)
    # "free" is consensus without a fixed length. "mean" averages gaps and votes on types.
    decoder: Literal["consensus", "free", "mean"] = "consensus"
    seed: int = Field(0, ge=0, lt=2**63)
    max_events: int = Field(2_000, ge=1, le=MAX_EVENTS)  # where a future in a window is cut off

    @classmethod
    def of(cls, **options: object) -> "Request":
        """Checks the options. One that is None keeps its default."""
        given = {name: value for name, value in options.items() if value is not None}
        return parse(cls, given, "option")
