"""Warnings about the end of a log, which is the end of observation unless the user names another."""

from collections.abc import Iterator

import numpy as np

from python_models.data.durations import in_words
from python_models.data.sequences import Array
from python_models.data.tables.placeholders import are_placeholders
from python_models.data.tables.table import Table
from python_models.data.time_style import UNITS, TimeStyle

FEWEST_EVENTS = 30  # in a log whose end can be judged
LEAST_SHARE = 0.01  # of the log's span: a shorter gap or tail hardly moves a forecast

STRAY_SHARE = 0.01  # of all events, that may be strays
FEW_STRAYS = 3  # that any log may have
OVER_LONGEST_GAP = 3  # so that weekends and holidays are no cause for a warning
OVER_RECENT_GAPS = 30  # nor a rate that fades
RECENT_GAPS = 20

HOLE_SHARE = 0.05  # of the log's span
OVER_ALL_GAPS = 8

LONGEST_TAILS = (0.5, 0.15)  # of the log's span. A trend may hide a short tail from the first
TRIED_CUTS = 400
FEWEST_STRETCHES = 4  # that a tail is compared with
THIN = 0.5  # of the events that a tail should have
CLEAR_SHORTFALL = 4  # standard deviations


def _first_stray(stamps: Array) -> int | None:
    """Its place among the sorted stamps. Strays are the last few, after a gap like no other."""
    gaps = np.diff(stamps)
    first_possible = len(gaps) - max(FEW_STRAYS, int(STRAY_SHARE * len(stamps)))
    longest_so_far = np.maximum.accumulate(gaps[len(gaps) // 2 :])
    places = np.arange(first_possible, len(gaps))
    longest = longest_so_far[places - 1 - len(gaps) // 2]
    recent_mean = (stamps[places] - stamps[places - RECENT_GAPS]) / RECENT_GAPS
    span = stamps[places] - stamps[0]
    is_jump = gaps[places] > OVER_LONGEST_GAP * longest
    is_jump &= gaps[places] > OVER_RECENT_GAPS * recent_mean
    is_jump &= gaps[places] > LEAST_SHARE * span
    is_jump &= longest > 0
    return int(places[is_jump.argmax()]) + 1 if is_jump.any() else None


def _count(stamps: Array, after: Array | float, until: Array | float) -> Array:
    """Of the sorted stamps in `(after, until]`."""
    counts = np.searchsorted(stamps, until, "right") - np.searchsorted(stamps, after, "right")
    return np.asarray(counts)


def _likeliest_cut(stamps: Array, longest_tail: float) -> float | None:
    """The stamp after which the rate falls most clearly, by the likelihood of two Poisson rates."""
    end = stamps[-1]
    span = end - stamps[0]
    tried = end - span * np.linspace(LEAST_SHARE, longest_tail, TRIED_CUTS)
    cuts = np.unique(stamps[np.searchsorted(stamps, tried, "right") - 1])
    start = end - 2 * longest_tail * span
    cuts = cuts[(cuts > (start + end) / 2) & (cuts < end)]
    if not len(cuts):
        return None
    before = _count(stamps, start, cuts)
    after = _count(stamps, cuts, end)
    rate_before = before / (cuts - start)
    rate_after = after / (end - cuts)
    likelihood = before * np.log(rate_before) + after * np.log(rate_after)
    falls = rate_after < rate_before
    return float(cuts[falls][likelihood[falls].argmax()]) if falls.any() else None


def _quietest_rate(stamps: Array, cut: float) -> float:
    """Among the stretches before the cut that are as long as the tail, or as the log allows."""
    length = stamps[-1] - cut
    history = cut - stamps[0]
    looked_back = np.clip(FEWEST_STRETCHES * length, history / 3, history)
    stretch = min(length, looked_back / FEWEST_STRETCHES)
    starts = np.linspace(cut - looked_back, cut - stretch, TRIED_CUTS)
    return float(_count(stamps, starts, starts + stretch).min() / stretch)


def _faded_rate(stamps: Array, cut: float) -> float:
    """In the tail, if the rate went on falling as it did before the cut."""
    length = stamps[-1] - cut
    stretch = min(length, (cut - stamps[0]) / 2)
    latest = _count(stamps, cut - stretch, cut)
    second_latest = _count(stamps, cut - 2 * stretch, cut - stretch)
    fading = latest / max(second_latest, latest)
    return float(latest / stretch * fading ** (length / stretch))


def _is_thin_after(stamps: Array, cut: float) -> bool:
    end = stamps[-1]
    expected = (end - cut) * min(_quietest_rate(stamps, cut), _faded_rate(stamps, cut))
    in_tail = _count(stamps, cut, end)
    in_first_half = _count(stamps, cut, (cut + end) / 2)
    is_thin = in_tail < THIN * expected
    is_abrupt = in_first_half < THIN * expected / 2
    shortfall = 2 * (np.sqrt(expected) - np.sqrt(in_tail))  # a count's root has the deviation 1/2
    return bool(is_thin and is_abrupt and shortfall > CLEAR_SHORTFALL)


def _thin_tail_cut(stamps: Array) -> float | None:
    """The last stamp before the rate falls abruptly, and stays low until the end."""
    for longest_tail in LONGEST_TAILS:
        cut = _likeliest_cut(stamps, longest_tail)
        if cut is not None and _is_thin_after(stamps, cut):
            return cut
    return None


def _shown(time: float, style: TimeStyle) -> str:
    return style.show(time).removesuffix(" 00:00:00")


def _of_strays(
    table: Table, times: Array, strays: Array, last_good: float, style: TimeStyle
) -> str:
    rows = np.flatnonzero((times >= strays[0]) & (times <= strays[-1]))
    which = (
        "this row alone moves" if len(rows) == 1 else f"this row and {len(rows) - 1:,} more move"
    )
    return (
        f"{table.where(rows[0])}: {_shown(times[rows[0]], style)} lies far beyond the other events, "
        f"and {which} the log's end by {in_words(strays[-1] - last_good, style)}. All sequences "
        "look silent for that long. Correct or remove it"
    )


def _onset(stamps: Array, cut: float, style: TimeStyle) -> str:
    """With dates only, the day of the cut is whole."""
    day = UNITS["days"] / UNITS[str(style.unit)] if style.is_dated else None
    if day is not None and not (np.diff(stamps[-FEWEST_EVENTS:]) % day).any():
        return f"from {_shown(cut + day, style)}"
    return f"after {_shown(cut, style)}"


def _of_thin_tail(table: Table, times: Array, stamps: Array, cut: float, style: TimeStyle) -> str:
    length = stamps[-1] - cut
    tail = stamps[stamps > cut]
    first_row = int(np.argmax(times == tail[0]))
    return (
        f"the rate falls abruptly {_onset(stamps, cut, style)}: the last {in_words(length, style)} have "
        f"{len(tail):,} rows, against {_count(stamps, cut - length, cut):,} in as long before. "
        f"The first is {table.where(first_row)}. If that time is incomplete, remove its rows "
        f"and pass `end_time={_shown(cut, style)!r}`"
    )


def _hole(stamps: Array) -> int | None:
    """The place of the stamp before a silence of the whole log that is like no other."""
    gaps = np.diff(stamps)
    place = int(gaps.argmax())
    has_two_sides = min(place + 1, len(gaps) - place) >= FEWEST_EVENTS
    is_long = gaps[place] > HOLE_SHARE * (stamps[-1] - stamps[0])
    is_alone = gaps[place] > OVER_ALL_GAPS * np.delete(gaps, place).max(initial=0) > 0
    return place if has_two_sides and is_long and is_alone else None


def _of_hole(table: Table, times: Array, last: float, resumed: float, style: TimeStyle) -> str:
    return (
        f"no event at all comes for {in_words(resumed - last, style)} after {_shown(last, style)}, "
        f"until {table.where(int(np.argmax(times == resumed)))}. That counts as silence. If nothing "
        "was recorded then, pass the times that were as `observed`, or else check the later dates"
    )


def doubtful_end(table: Table, times: Array, time_style: TimeStyle) -> Iterator[str]:
    """Warnings of a few stray last rows, a hole, and a thin tail. Placeholders have their own."""
    stamps = np.sort(times[~are_placeholders(times, time_style)])
    if len(stamps) < FEWEST_EVENTS:
        return
    if (first_stray := _first_stray(stamps)) is not None:
        stamps, strays = np.split(stamps, [first_stray])
        yield _of_strays(table, times, strays, stamps[-1], time_style)
    if (place := _hole(stamps)) is not None:
        yield _of_hole(table, times, stamps[place], stamps[place + 1], time_style)
    elif (cut := _thin_tail_cut(stamps)) is not None:
        yield _of_thin_tail(table, times, stamps, cut, time_style)
