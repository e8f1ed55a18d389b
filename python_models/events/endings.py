"""Whether the sequences of a data set can end, for any model."""

from python_models.data.events.dataset import EventData
from python_models.data.statistics import EventStatistics
from python_models.events.repeat_buying.fitting import RecencyFrequency, gain_from_leaving


def without_doubtful_endings(data: EventData, statistics: EventStatistics) -> EventStatistics:
    """Where sequences are watched from a start, a low rate leaves as many silent as an ending does.

    So endings must gain clearly on a law in which rates differ.
    """
    if not statistics.opens or statistics.ending_odds is None:
        return statistics
    customers = RecencyFrequency.of(data.learned_from(), statistics)
    if gain_from_leaving(customers).is_clear:
        return statistics
    return statistics.with_ending_odds(None)
