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


def _at_instants(whole: Sequences, shares: list[float], end: float) -> list[Sequences]:
    """Cuts all sequences at the same moments. A later part begins with the silence so far."""
    stamps = whole.times[ranges(whole.starts, whole.stops)]
    owners = np.repeat(np.arange(len(whole)), whole.lengths)
    ordered = np.sort(stamps)
    parts = []
    before = whole.starts
    begin: float | None = None
    for edge in boundaries(shares, len(stamps), "events"):
        if edge < len(stamps):
            moment = _cut_before(ordered, ordered[edge], whole.tick)
            stops = whole.starts + np.bincount(owners[stamps < moment], minlength=len(whole))
        else:
            moment = end
            stops = whole.stops
        firsts = np.minimum(np.maximum(before, whole.firsts), stops)
        begins = None if begin is None else np.full(len(whole), begin)
        ends = np.full(len(whole), moment)
        parts.append(replace(whole, firsts=firsts, stops=stops, begins=begins, ends=ends))
        before = stops
        begin = moment
    return parts


def _cut_before(ordered: Array, stamp: float, tick: Tick | None) -> float:
    """The start of the stamp's tick. Without ticks, halfway from the stamp before it."""
    if tick is not None:
        return min(stamp, float(tick.start(tick.number(np.array(stamp)))))
    earlier = ordered[max(int(np.searchsorted(ordered, stamp)) - 1, 0)]
    return (earlier + stamp) / 2


def cut(
    whole: Sequences, shares: list[float], options: ReadOptions, together: bool
) -> list[Sequences]:
    """Three parts: by sequence, or in time if there are few sequences or one has most events."""
    are_few = (whole.lengths > 1).sum() < FEW_SEQUENCES
    one_dominates = 2 * whole.lengths.max() > whole.lengths.sum()
    how = options.split_by or ("time" if are_few or one_dominates else "sequence")
    if options.split_by is None:
        shown = "/".join(f"{share:g}" for share in shares)
        notes.guess(f"{TOPIC}: by {how}, {shown} (`split`, `split_by`)")
    if how == "sequence":
        return _by_sequence(whole, shares, options.split_seed or 0)
    if together and whole.ends is not None and (whole.ends == whole.ends[0]).all():
        return _at_instants(whole, shares, whole.ends[0])
    return _in_time(whole, shares)


def complete(
    given: dict[str, Sequences], options: ReadOptions, together: bool = True
) -> dict[str, Sequences]:
    """Keeps the splits that the files have, and cuts the others from the earliest of them.

    With `together`, a split in time cuts sequences that have one end at the same moments.
    """
    if len(given) == 1:
        [whole] = given.values()
        parts = cut(whole, options.split or DEFAULT, options, together)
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
    large, small, _ = cut(given[donor], [0.85, 0.15, 0], options, together)
    small_name = "test" if absent == ["test"] else "valid"
    completed = given | {"train": large, small_name: small}
    return {name: completed[name] for name in SPLITS}


def held_out(splits: dict[str, Split]) -> Split:
    """The last split that has something to score."""
    return next(part for part in reversed(splits.values()) if part.count)
