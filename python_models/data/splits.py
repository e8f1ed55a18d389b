"""Train, validation and test parts of data that came without them."""

from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from python_models import notes
from python_models.clock.ticks import Tick
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array, Sequences, ranges
from python_models.errors import InputError

SPLITS = ("train", "valid", "test")
DEFAULT = [0.7, 0.15, 0.15]
FEW_SEQUENCES = 20
FEW_TRIALS = 6  # with fewer, a part would have none
TOPIC = "split"  # of the notes, which a job that makes no use of the splits leaves out


class _Scored(Protocol):
    """A split of events or of a series."""

    @property
    def count(self) -> int: ...


Split = TypeVar("Split", bound=_Scored)


def boundaries(shares: list[float], total: int, what: str) -> Array:
    """Where the three parts end, from fractions or counts."""
    parts = np.array(shares)
    if (parts >= 0).all() and parts[0] > 0 and parts.sum() < 1 + 1e-6:
        return np.round(parts.cumsum() * total).astype(np.int64).clip(max=total)
    if (parts < 0).any() or (parts % 1).any() or parts.sum() > total or not parts[0]:
        raise InputError(
            f"`split` needs fractions that add up to 1 at most, or counts within the {total:,} {what}; "
            f"got {shares}"
        )
    return parts.cumsum().astype(np.int64)


def _by_sequence(whole: Sequences, shares: list[float], seed: int) -> list[Sequences]:
    # Sequences with something to score are spread evenly, so that no part is left without.
    rng = np.random.default_rng(seed)
    has_gaps = whole.lengths > 1
    place = np.empty(len(whole))
    for group in (has_gaps, ~has_gaps):
        place[group] = (rng.permutation(group.sum()) + 0.5) / max(group.sum(), 1)
    parts = np.split(np.argsort(place, kind="stable"), boundaries(shares, len(whole), "sequences"))
    return [whole[np.sort(rows)] for rows in parts[:3]]


def _in_time(whole: Sequences, shares: list[float]) -> list[Sequences]:
    """Cuts every sequence. A later part keeps all that came before it as history."""
    total = max(int(whole.lengths.sum()), 1)
    parts = []
    before = whole.firsts
    for edge in boundaries(shares, total, "events"):
        lengths = np.round(whole.lengths * (edge / total)).astype(np.int64)
        stops = np.maximum(whole.starts + lengths, before)
        ends = None if edge < total else whole.ends
        parts.append(replace(whole, firsts=before, stops=stops, ends=ends))
        before = stops
    return parts


def _at_moments(whole: Sequences, moments: list[Array | None]) -> list[Sequences]:
    """Cuts each sequence before its own `moments`, or with None at its end.

    A later part begins with the silence so far.
    """
    stamps = whole.times[ranges(whole.starts, whole.stops)]
    owners = np.repeat(np.arange(len(whole)), whole.lengths)
    parts = []
    before = whole.starts
    begins = None
    for cuts in moments:
        ends = whole.ends if cuts is None else cuts
        stops = whole.stops
        if cuts is not None:
            stops = whole.starts + np.bincount(owners[stamps < cuts[owners]], minlength=len(whole))
        firsts = np.minimum(np.maximum(before, whole.firsts), stops)
        parts.append(replace(whole, firsts=firsts, stops=stops, begins=begins, ends=ends))
        before = stops
        begins = ends
    return parts


def _shared_moments(whole: Sequences, shares: list[float]) -> list[Array | None]:
    """The same for all sequences, so that each part has its share of the events."""
    ordered = np.sort(whole.times[whole.events()])
    return [
        np.full(len(whole), _cut_before(ordered, ordered[edge], whole.tick))
        if edge < len(ordered)
        else None
        for edge in boundaries(shares, len(ordered), "events")
    ]


def _own_moments(whole: Sequences, shares: list[float]) -> list[Array | None]:
    """So that each part has its share of every sequence's time."""
    starts = whole.times[whole.starts]
    total = len(whole.events())
    moments: list[Array | None] = []
    for edge in boundaries(shares, total, "events"):
        cuts = starts + (whole.until() - starts) * edge / max(total, 1)
        cuts = cuts if whole.tick is None else whole.tick.start(whole.tick.number(cuts))
        moments.append(cuts if edge < total else None)
    return moments


def _cut_before(ordered: Array, stamp: float, tick: Tick | None) -> float:
    """The start of the stamp's tick. Without ticks, halfway from the stamp before it."""
    if tick is not None:
        return min(stamp, float(tick.start(tick.number(np.array(stamp)))))
    earlier = ordered[max(int(np.searchsorted(ordered, stamp)) - 1, 0)]
    return (earlier + stamp) / 2


def cut(
    whole: Sequences, shares: list[float], options: ReadOptions, together: bool, are_trials: bool
) -> list[Sequences]:
    """Three parts: by sequence, or in time if there are few sequences or one has most events.

    Trials, whose times count from a known start, stay whole if they can: a cut would leave the end
    of each out of training.
    """
    are_few = (whole.lengths > 1).sum() < (FEW_TRIALS if are_trials else FEW_SEQUENCES)
    one_dominates = 2 * whole.lengths.max() > whole.lengths.sum()
    how = options.split_by or ("time" if are_few or one_dominates else "sequence")
    if options.split_by is None:
        shown = "/".join(f"{share:g}" for share in shares)
        notes.guess(f"{TOPIC}: by {how}, {shown} (`split`, `split_by`)")
    if how == "sequence":
        return _by_sequence(whole, shares, options.split_seed or 0)
    if together and whole.ends is not None and (whole.ends == whole.ends[0]).all():
        return _at_moments(whole, _shared_moments(whole, shares))
    if whole.opens and whole.ends is not None:
        return _at_moments(whole, _own_moments(whole, shares))
    return _in_time(whole, shares)


def complete(
    given: dict[str, Sequences],
    options: ReadOptions,
    together: bool = True,
    are_trials: bool = False,
) -> dict[str, Sequences]:
    """Keeps the splits that the files have, and cuts the others from the earliest of them.

    With `together`, a split in time cuts sequences that have one end at the same moments.
    """
    if len(given) == 1:
        [whole] = given.values()
        parts = cut(whole, options.split or DEFAULT, options, together, are_trials)
        return dict(zip(SPLITS, parts, strict=True))
    if options.split:
        raise InputError("`split` does not apply: the data is split already")
    if options.split_by and len(given) == len(SPLITS):
        raise InputError("`split_by` does not apply: the data is split already")
    absent = [name for name in SPLITS if name not in given]
    if not absent:
        return {name: given[name] for name in SPLITS}
    donor = next(name for name in SPLITS if name in given)
    notes.guess(f"{TOPIC}: there is no {absent[0]} file, so the {donor} file is cut in two")
    large, small, _ = cut(given[donor], [0.85, 0.15, 0], options, together, are_trials)
    small_name = "test" if absent == ["test"] else "valid"
    completed = given | {"train": large, small_name: small}
    return {name: completed[name] for name in SPLITS}


def held_out(splits: dict[str, Split]) -> Split:
    """The last split that has something to score."""
    return next(part for part in reversed(splits.values()) if part.count)
