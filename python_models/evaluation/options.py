"""The options that say which forecasts are scored. `evaluate` and `tune` share them."""

from typing import NamedTuple

from python_models.data.durations import Length


class ForecastOptions(NamedTuple):
    """As the caller gave them, and not yet checked."""

    horizon: int | None
    window: Length | None
    tolerance: Length | None
    samples: int | None
    decoder: str | None

    @property
    def is_given(self) -> bool:
        return any(option is not None for option in self)
