"""Notices trials on one clock that were given without their start."""

import numpy as np

from python_models import notes
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.gate import Gain

PIECES = 32  # of the time that all sequences cover
MOST_SEQUENCES = 256  # beyond these, several are counted as one
MOST_TYPES = 256  # likewise
LEAST_COVERED = 0.8  # of the log's time
LEAST_GAIN = 0.02  # for each event


def _gains_of_shared_shape(counts: Array) -> Array:
    """[sequences, types, pieces] -> what the others' shapes gain over steady rates, on each sequence."""
    others = counts.sum(0) - counts + 1
    return (counts * np.log(others / others.mean(2, keepdims=True))).sum((1, 2))


def warn_if_trials(data: EventData) -> None:
    """If all sequences cover the same plain times, and their rates rise and fall together."""
    whole = data.sequences
    if whole.opens or data.time_style.is_dated or not data.is_table or not whole.lengths.all():
        return
    start = whole.times[whole.starts].max()
    end = whole.times[whole.stops - 1].min()
    if not end - start > LEAST_COVERED * np.ptp(whole.times):
        return
    is_covered = (whole.times > start) & (whole.times < end)
    shape = (min(len(whole), MOST_SEQUENCES), min(len(data.type_names), MOST_TYPES), PIECES)
    owners = np.repeat(whole.owners, whole.lengths)[is_covered]
    pieces = ((whole.times[is_covered] - start) / (end - start) * PIECES).astype(np.int64)
    cells = np.ravel_multi_index((owners, whole.types[is_covered], pieces), shape, mode="wrap")
    counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    gain = Gain.held_out(_gains_of_shared_shape(counts))
    is_coarse = len(np.unique(whole.times)) < 4 * PIECES
    if gain.is_clear and gain.total > LEAST_GAIN * counts.sum() and not is_coarse:
        notes.warn(
            "all sequences cover the same times, and their rates rise and fall together. If they "
            "are trials, say when each began and ended, as in `start_time=0` and `end_time`: the "
            "rate can then follow the time since the start"
        )
