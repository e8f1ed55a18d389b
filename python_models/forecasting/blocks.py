"""Answers a question a block of sequences at a time, so that memory does not grow with the data."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.progress import Meter
from python_models.training import processes

BLOCK_SEQUENCES = 1024
BLOCK_EVENTS = 2**18
Answer = TypeVar("Answer")


class Block(NamedTuple):
    data: EventData
    first: int  # the number of its first sequence in the whole data

    def seed(self, seed: int) -> int:
        """The seed of this block's draws, which does not depend on how many processes there are."""
        if not self.first:
            return seed
        return int(np.random.default_rng([seed, self.first]).integers(2**62))


def _block_rows(stops: Array, most_sequences: int) -> list[range]:
    """The sequences of each block. `stops` counts the events up to the end of each sequence."""
    blocks = []
    first = 0
    while first < len(stops):
        events_before = stops[first - 1] if first else 0
        fitting = int(np.searchsorted(stops, events_before + BLOCK_EVENTS, side="right"))
        stop = min(first + most_sequences, fitting)
        stop = max(stop, first + 1)  # a sequence with too many events is a block by itself
        blocks.append(range(first, stop))
        first = stop
    return blocks


def answered(
    data: EventData,
    answer: Callable[[Block, Meter], Answer],
    label: str | None,
    most_sequences: int = BLOCK_SEQUENCES,
) -> Iterator[Answer]:
    """Every block's answer, in order. Processes take turns, and all of them get all answers.

    With a `label`, progress is shown. `answer` may move the meter on as it goes.
    """
    block_rows = _block_rows(data.sequences.stops, most_sequences)
    count = processes.count()
    with Meter(label if processes.rank() == 0 else None, len(data.sequences)) as meter:
        for turn in range(0, len(block_rows), count):
            this_turn = block_rows[turn : turn + count]
            local_answers = [
                answer(Block(data.block(rows.start, rows.stop), rows.start), meter)
                for rows in processes.share(this_turn)
            ]
            for answers in processes.gather(local_answers):
                yield from answers
            meter.advance_to(this_turn[-1].stop)
