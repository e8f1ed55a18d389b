"""Which sequences go together. Each function takes their lengths and gives their rows."""

import math

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.int64]
BATCH_EVENTS = 2**14  # a batch of long sequences has fewer rows, so that memory stays bounded
PASS_COST = 1024  # a further pass through a model takes as long as this many padded events
BUCKET_EVENTS = 2**16  # on a GPU, a step is one pass if it has no more, with their padding
BUCKETS_PER_OCTAVE = 4
SHORTEST_BUCKET = 8


def sample(lengths: Rows, events: int, fewest: int = 1) -> Rows:
    """Random rows, in order and none of them empty, with about so many `events` or all there are."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(lengths))
    enough = int(np.searchsorted(lengths[rows].cumsum(), events)) + 1
    return np.sort(rows[: max(enough, fewest)])


def of_like_lengths(
    lengths: Rows,
    batch_size: int,
    rng: np.random.Generator | None = None,
    most_events: int = BATCH_EVENTS,
) -> list[Rows]:
    """Batches with little padding. `rng` shuffles them."""
    # The jitter varies which rows share a batch from epoch to epoch, at about 10% more padding.
    key = lengths if rng is None else lengths * rng.uniform(1, 1.2, len(lengths))
    order = np.argsort(-key, kind="stable")
    batches = []
    done = 0
    while done < len(order):
        fitting = max(most_events // max(lengths[order[done]], 1), 1)
        size = min(batch_size, fitting)
        batches.append(order[done : done + size])
        done += size
    return batches if rng is None else [batches[n] for n in rng.permutation(len(batches))]


def of_mixed_lengths(lengths: Rows, batch_size: int, rng: np.random.Generator) -> list[Rows]:
    """Batches that each look like the whole: rows are dealt out like cards, the longest first.

    Adam and gradient clipping both shrink a rare large gradient, and so would count the events of
    long sequences for less. Batches therefore grow until no row outweighs an average batch.
    """
    total = int(lengths.sum())
    count = max(math.ceil(len(lengths) / batch_size), math.ceil(total / BATCH_EVENTS))
    if lengths.max() > 2 * lengths.mean():
        count = min(count, math.ceil(total / lengths.max()))
    count = min(count, len(lengths))
    order = np.lexsort([rng.random(len(lengths)), -lengths])
    rounds = math.ceil(len(order) / count)
    hands = np.pad(order, (0, rounds * count - len(order)), constant_values=-1)
    hands = rng.permuted(hands.reshape(rounds, count), axis=1)
    return [hand[hand >= 0] for hand in hands.T]


def bucket(length: int) -> int:
    """The length that a batch is padded to on a GPU, so that few shapes need a CUDA graph."""
    octave_start = 1 << (length.bit_length() - 1)
    step = max(octave_start // BUCKETS_PER_OCTAVE, SHORTEST_BUCKET)
    return math.ceil(length / step) * step


def passes(lengths: Rows) -> list[Rows]:
    """One batch, cut into parts of like length wherever that saves more than it costs."""
    order = np.argsort(-lengths, kind="stable")
    ordered = lengths[order]
    saved = (ordered[0] - ordered) * np.arange(len(order), 0, -1)
    if saved.max() <= PASS_COST:
        return [np.arange(len(lengths))]
    halves = np.split(order, [saved.argmax()])
    return [half[part] for half in halves for part in passes(lengths[half])]
