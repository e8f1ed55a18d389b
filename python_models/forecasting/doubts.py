"""What may be amiss with a forecast."""

from dataclasses import dataclass

from python_models import notes
from python_models.data.durations import in_words
from python_models.data.time_style import TimeStyle
from python_models.forecasting.cohort import Cohort

SUSPECT_GROWTH = 3  # a forecast of this many times the data's own rate gets a warning
FAR_AHEAD = 1.5  # and so does one that reaches this many times the log's span ahead


def warn_if_far_ahead(asked: float, span: float, time_style: TimeStyle, keyword: str) -> None:
    if asked > FAR_AHEAD * span > 0:
        notes.warn(
            f"the forecast reaches {in_words(asked, time_style)} ahead, far beyond the log's own "
            f"span of {in_words(span, time_style)}. Nothing in the data bears it out, and its "
            f"intervals are too narrow: ask for less (`{keyword}`)"
        )


@dataclass
class Doubts:
    """Sums over sequences."""

    skipped: int = 0  # sequences that have no forecast
    cut_off: int = 0  # futures that reached the most events that one may have
    events: int = 0  # observed so far
    watched: float = 0.0  # the time in which they were
    asked: float = 0.0  # the time that is forecast

    @classmethod
    def of(cls, cohort: Cohort, sequences: int) -> "Doubts":
        """For the cohort among this many sequences."""
        watched, asked = cohort.watched_and_asked()
        return cls(
            skipped=sequences - len(cohort.histories),
            events=len(cohort.histories.events()),
            watched=watched.sum(),
            asked=asked.sum(),
        )

    def add(self, other: "Doubts") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    def warn(self, expected_total: float) -> None:
        if self.skipped:
            notes.warn(f"no forecast for {self.skipped:,} sequences: empty, or past `until`")
        if self.cut_off:
            notes.warn(
                f"{self.cut_off:,} futures were cut off at the most events that one may have, so "
                "counts are too low; the process may explode (`max_events`)"
            )
        if not (self.asked and self.watched > 0):
            return
        usual = self.events * self.asked / self.watched
        if expected_total > SUSPECT_GROWTH * usual + 10:
            notes.warn(
                f"the forecast expects {expected_total:,.0f} events, where the data's own rate gives "
                f"{usual:,.0f}. Check it with a backtest"
            )
