"""What each feature does to the rate, as a table. Each cell that it leaves empty gets a warning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from python_models import notes, text
from python_models.data.events.dataset import EventData
from python_models.data.events.features import Feature
from python_models.data.sequences import Array
from python_models.errors import InputError
from python_models.evaluation import andersen_gill
from python_models.evaluation.exposure import Exposure
from python_models.pace.learned import SharedPace

FEW_SEQUENCES = 5  # on which an interval rests
LARGEST_LOG_RATIO = 700  # that a float can hold
MOST_NAMED = 5  # in a message


class _Term(NamedTuple):
    """A row of the table."""

    feature: str
    value: str | None  # of a text feature
    scale: float = 1.0  # how many of the feature's units make 1 in the design
    is_reference: bool = False  # the value that others are set against. It has no column

    def __str__(self) -> str:
        return repr(self.feature) if self.value is None else f"{self.feature!r} = {self.value!r}"


def _named(terms: list[_Term], is_meant: Array) -> str:
    names = [str(terms[n]) for n in np.flatnonzero(is_meant)]
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def _commonest_first(codes: Array, exposure: Exposure) -> Array:
    """The values that occur, by how many sequences have each, and then by its time at risk."""
    stretches = pd.DataFrame({"owner": exposure.owners, "length": exposure.lengths})
    sizes = stretches.groupby(codes).agg({"owner": "nunique", "length": "sum"})
    return sizes.sort_values(["owner", "length"], ascending=False).index.to_numpy()


def _terms_and_columns(
    feature: Feature, values: Array, exposure: Exposure
) -> tuple[list[_Term], scipy.sparse.csc_array]:
    if feature.levels is None:
        scale = float(np.ptp(values)) or 1.0
        column = (values - np.median(values)) / scale
        return [_Term(feature.name, None, scale)], scipy.sparse.csc_array(column[:, None])
    codes = values.astype(np.int64)
    order = _commonest_first(codes, exposure)
    terms = [_Term(feature.name, feature.levels[n], is_reference=n == order[0]) for n in order]
    one_hot = scipy.sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return terms, one_hot[:, order[1:]]


def _with_known_features(exposure: Exposure, features: list[Feature]) -> Exposure:
    is_missing = np.isnan(exposure.values)
    if not is_missing.any():
        return exposure
    known = exposure.keeping(is_missing.sum(1) == 0)
    most_missed = features[(exposure.lengths @ is_missing).argmax()].name
    if not len(known.event_times):
        raise InputError(
            f"no event comes at a time when all `features` are known. {most_missed!r} is missing "
            "for longest: fit without it, or give it from each sequence's start in `observed`"
        )
    share = 1 - known.lengths.sum() / exposure.lengths.sum()
    events = text.counted(len(exposure.event_times) - len(known.event_times), "events")
    notes.warn(
        f"{share:.1%} of the time watched, with {events}, is left out, as one of the `features` is "
        f"not known then, or has a rare value. Most often it is {most_missed!r}"
    )
    return known


def usable_exposure(data: EventData, types: list[int] | None = None) -> Exposure:
    """The time at risk in which all features are known, with its events of `types`, or of all."""
    events = data.sequences.scored()
    if types is not None:
        events = events[np.isin(data.sequences.types[events], types)]
    exposure = Exposure.of(data, events)
    if not len(exposure.event_times):
        raise InputError(
            "no event comes after its sequence's start, so there is no rate to explain. Say when "
            "watching began with `start_time`"
        )
    if unplaced := len(events) - len(exposure.event_times):
        notes.remark(
            f"effects: left out {text.counted(unplaced, 'events')} at the very start of watching"
        )
    if data.sequences.ends is None:
        notes.warn(
            "each sequence counts as watched only until its last event. If they were watched for "
            "longer, that draws the ratios towards 1: say so with `end_time`"
        )
    return _with_known_features(exposure, data.features)


def _identifiable(
    sets: andersen_gill.RiskSets, design: scipy.sparse.csc_array, terms: list[_Term]
) -> Array:
    is_kept = andersen_gill.identifiable(sets, design) if terms else np.zeros(0, bool)
    if not is_kept.any():
        raise InputError(
            "effects compare sequences at the same time since their starts, and there are none whose "
            "`features` differ. If the data holds several sequences, see `id_column`"
        )
    if not is_kept.all():
        notes.warn(
            f"no ratio for {_named(terms, ~is_kept)}: among sequences of the same age, it is constant "
            "or follows from earlier `features`, whose ratios then include its effect"
        )
    return is_kept


def _log_ratios(
    sets: andersen_gill.RiskSets,
    design: scipy.sparse.csc_array,
    terms: list[_Term],
    owners: Array,
    level: float,
) -> Array:
    """[terms, 3]: each coefficient and the ends of its interval, for one unit of its feature."""
    maximum = andersen_gill.maximise(sets, design)
    diverges = maximum.diverges
    if not maximum.has_converged:
        suspects = diverges if diverges.any() else ~diverges
        raise InputError(
            f"the ratios do not settle: {_named(terms, suspects)} tells almost exactly which "
            "sequence has the next event, or has extreme values. Fit without it (`features`)"
        )
    spread = andersen_gill.spread(sets, design, maximum, owners)
    if diverges.any():
        notes.warn(
            f"the ratio of {_named(terms, diverges)} is 0 or infinite, and has no interval: one "
            "side of the comparison has no events"
        )
    if (is_thin := ~diverges & (spread.sequences < FEW_SEQUENCES)).any():
        notes.warn(
            f"the ratio of {_named(terms, is_thin)} rests on fewer than {FEW_SEQUENCES} sequences in "
            "effect, so its interval is rough. If it rests on one, it has none"
        )
    estimates = np.where(diverges, np.copysign(np.inf, maximum.coefficients), maximum.coefficients)
    margins = np.where(diverges, np.nan, spread.margins(level))
    scales = np.array([term.scale for term in terms])
    if (is_extreme := ~diverges & (np.abs(estimates) / scales > LARGEST_LOG_RATIO)).any():
        notes.warn(
            f"one more unit of {_named(terms, is_extreme)} is so much that its ratio rounds to 0 or "
            "infinity. Multiply the column by a large number"
        )
    return np.stack([estimates, estimates - margins, estimates + margins], 1) / scales[:, None]


def _table(terms: list[_Term], log_ratios: Array) -> pd.DataFrame:
    """`log_ratios` [terms, 3] has each estimate, and the ends of its interval."""
    with np.errstate(over="ignore"):
        ratio, low, high = np.exp(log_ratios.T)
    return pd.DataFrame(
        {
            "feature": pd.Series([term.feature for term in terms], dtype="str"),
            "value": pd.Series([term.value for term in terms], dtype="str"),
            "ratio": ratio,
            "low": low,
            "high": high,
        }
    )


def effects_table(exposure: Exposure, features: list[Feature], level: float) -> pd.DataFrame:
    """A row for each numeric feature, and for each value of a text feature."""
    parts = [
        _terms_and_columns(feature, values, exposure)
        for feature, values in zip(features, exposure.values.T, strict=True)
    ]
    terms = [term for of_feature, _ in parts for term in of_feature]
    design = scipy.sparse.hstack([columns for _, columns in parts], format="csc")
    is_reference = np.array([term.is_reference for term in terms])
    sets = andersen_gill.RiskSets(exposure)

    rows = np.flatnonzero(~is_reference)  # of the design's columns
    is_kept = _identifiable(sets, design, [terms[n] for n in rows])
    rows = rows[is_kept]
    log_ratios = np.full((len(terms), 3), np.nan)
    log_ratios[is_reference] = 0
    log_ratios[rows] = _log_ratios(
        sets, design[:, is_kept], [terms[n] for n in rows], exposure.owners, level
    )
    return _table(terms, log_ratios)


def _term_of_covariate(name: str) -> _Term:
    column, _, value = name.partition("=")  # as one value of a column of text is named
    return _Term(column, value or None)


def pace_effects_table(shared: SharedPace, level: float) -> pd.DataFrame:
    """A row for each covariate of a run's pace, and for each holiday that it tells apart."""
    holidays = shared.timetable.holiday_effects
    effects = shared.covariate_effects + holidays
    terms = [_term_of_covariate(effect.name) for effect in shared.covariate_effects]
    terms += [_Term("holiday", effect.name) for effect in holidays]
    if unknown := [effect.name for effect in effects if effect.error is None]:
        notes.warn(
            f"{unknown} has no ratio, as it hardly changes within the sequences of the training data"
        )
    estimates = np.array([np.nan if x.error is None else x.log_ratio for x in effects])
    errors = np.array([effect.error for effect in effects], np.float64)
    margins = errors * scipy.special.ndtri((1 + level) / 2)
    return _table(terms, np.stack([estimates, estimates - margins, estimates + margins], 1))
