"""Answers a question a block of sequences at a time, so that memory does not grow with the data."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import TracebackType
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from python_models import files
from python_models.data import export
from python_models.data.events.dataset import EventData
from python_models.data.formats import folders
from python_models.data.sequences import Array
from python_models.errors import InputError
from python_models.progress import Meter
from python_models.settings import check_count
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


class Output:
    """Where the rows of an answer go: to a file as they come, and into a table at the end."""

    def __init__(self, out: str | Path | None, overwrite: bool, keep: bool | int) -> None:
        """`keep` is whether to return the rows, or how many of the first."""
        if not isinstance(keep, bool):
            check_count("keep", keep, 0, 2**63 - 1)
        self.path = None if out is None else files.path_of(out)
        self.rows = 0
        self._most_kept = np.inf if keep is True else int(keep)
        self._kept: list[pd.DataFrame] = []
        self._files = contextlib.ExitStack()
        self._writer: export.TableWriter | None = None
        if (path := self.path) is not None:
            processes.on_first(lambda: export.check_target(path, overwrite))

    def check_apart_from(self, data: object) -> None:
        """Refuses a file that would replace the data, or later be read as part of it."""
        if self.path is None or not isinstance(data, str | Path):
            return
        target = self.path.resolve()
        source = files.path_of(data).resolve()
        if target == source:
            raise InputError(f"{self.path} is the data itself. Pass another `out`.")
        if folders.would_hold(source, target):
            raise InputError(f"{self.path} would be read as part of {data}. Pass another `out`.")

    def __enter__(self) -> "Output":
        if self.path is not None and processes.rank() == 0:
            self._writer = self._files.enter_context(export.writing(self.path))
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            processes.on_first(self._files.close)
        else:
            self._files.__exit__(kind, error, traceback)

    def add(self, frame: pd.DataFrame) -> None:
        room = self._most_kept - self.rows
        if room > 0 or not self._kept:  # even without rows, the table needs its columns
            self._kept.append(frame.head(int(min(room, len(frame)))).copy())
        self.rows += len(frame)
        processes.on_first(lambda: None if self._writer is None else self._writer.add(frame))

    def table(self, **attrs: object) -> pd.DataFrame:
        frame = pd.concat(self._kept, ignore_index=True)
        frame.attrs = {**attrs, "rows": self.rows}
        return frame
