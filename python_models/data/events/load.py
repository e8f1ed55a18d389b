"""From the logs of one or more files to an `EventData`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock.clock import Clock
from python_models.data import limits, splits
from python_models.data.events import features, meds, timing, unstated
from python_models.data.events.covariate_table import CovariateReader
from python_models.data.events.dataset import EventData, FeatureUpdates
from python_models.data.events.features import Feature
from python_models.data.events.files import Files, read_files
from python_models.data.events.log import Log
from python_models.data.events.observation import LOG, BeforeAnEvent, Observation
from python_models.data.events.vocabulary import Vocabulary, known_feature
from python_models.data.events.whole_ticks import on_whole_ticks
from python_models.data.formats.source import Source
from python_models.data.options import ReadOptions
from python_models.data.pauses import Pauses
from python_models.data.reading import Reading
from python_models.data.rules import USUAL_RULES, Rules
from python_models.data.sequences import Array, Sequences
from python_models.data.source_dtypes import SourceDtypes, by_name
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError
from python_models.notes import Notes


def _join(logs: list[Log], names: list[str]) -> Sequences:
    """All logs' sequences. A type that is not among `names` gets the number after them."""
    types = []
    for log in logs:
        numbers = pd.Index(names).get_indexer(pd.Index(log.type_names, dtype="str"))
        numbers[numbers < 0] = len(names)
        types.append(numbers[log.types])
    ends = [np.full(len(log.lengths), np.nan) if log.ends is None else log.ends for log in logs]
    return Sequences.from_lengths(
        np.concatenate([log.times for log in logs]),
        np.concatenate(types),
        np.concatenate([log.lengths for log in logs]),
        ends=np.concatenate(ends) if any(log.ends is not None for log in logs) else None,
    )


def _at_openings(log: Log, of_events: Array, of_starts: Array | float) -> Array:
    """A value for each of the log's events, with one for its opening before each sequence's."""
    if log.starts is None:
        return of_events
    return np.insert(of_events, log.lengths.cumsum() - log.lengths, of_starts)


def _with_openings(events: Sequences, logs: list[Log], num_types: int) -> Sequences:
    starts = [log.starts for log in logs if log.starts is not None]
    if not starts:
        return events
    return Sequences.from_lengths(
        np.insert(events.times, events.starts, np.concatenate(starts)),
        np.insert(events.types, events.starts, num_types),
        events.lengths + 1,
        ends=events.ends,
        opens=True,
    )


def _pauses(logs: list[Log]) -> Pauses | None:
    stated = [None if log.watched is None else log.watched.pauses for log in logs]
    if not any(stated):
        return None
    return Pauses.joined(
        [x or Pauses.none(len(log.ids)) for x, log in zip(stated, logs, strict=True)]
    )


def _feature_of(log: Log, place: int) -> features.Column:
    column = log.features[place]
    if log.watched is None:
        return column
    values = _at_openings(log, column.values, log.watched.features_at_starts[place])
    return column._replace(values=values)


def _join_features(
    logs: list[Log], whole: Sequences, known: Vocabulary | None
) -> tuple[list[Feature], Array | None]:
    """The features, and their values at every event and opening. An amount is the last column."""
    described = []
    columns = []
    for place, first in enumerate(logs[0].features):
        owners = np.repeat(whole.owners, whole.lengths)
        run_feature = known_feature(known, place, first.name)
        feature, values = features.join(
            [_feature_of(log, place) for log in logs], owners, run_feature
        )
        described.append(feature)
        columns.append(values)
    if amounts := [_at_openings(log, log.amounts, 0) for log in logs if log.amounts is not None]:
        columns.append(np.concatenate(amounts))
    return described, np.stack(columns, 1) if columns else None


def _feature_updates(logs: list[Log], described: list[Feature]) -> FeatureUpdates | None:
    parts = []
    offsets = np.cumsum([0, *(len(log.ids) for log in logs)])
    for log, offset in zip(logs, offsets, strict=False):
        if log.watched is not None and (changes := log.watched.changes) is not None:
            values = np.full((len(changes.times), len(described)), np.nan)
            for place, column in changes.features.items():
                values[:, place] = column.numbered(described[place].levels)
            parts.append(FeatureUpdates(changes.owners + offset, changes.times, values))
    return FeatureUpdates.joined(parts) if parts else None


def _source_dtypes(logs: list[Log], ids: list[str], types: list[str]) -> SourceDtypes:
    parts = [log.source_dtypes for log in logs if log.source_dtypes is not None]
    if len(logs) == len(parts) == 1:
        return parts[0]
    dtypes = {(part.ids.dtype, part.types.dtype) for part in parts}
    if len(parts) < len(logs) or len(dtypes) > 1:
        return SourceDtypes(by_name(ids), by_name(types))
    every_type = pd.concat([part.types for part in parts])
    return SourceDtypes(
        ids=by_name(ids, pd.concat([part.ids for part in parts])),
        types=by_name(every_type.index.tolist(), every_type),
    )


def _time_style(name: str, logs: list[Log], options: ReadOptions, rules: Rules) -> TimeStyle:
    time_style = logs[0].time_style
    if any(log.time_style.is_dated != time_style.is_dated for log in logs):
        raise InputError(f"{name}: some files have dates and others plain numbers")
    if not time_style.is_dated and (options.calendar == "on" or options.timezone):
        keyword = "`timezone`" if options.timezone else "`calendar='on'`"
        raise InputError(f"{name}: {keyword} needs dates, but its times are plain numbers")
    return time_style if rules.keeps_zone_name else time_style.model_copy(update={"zone": None})


def _check_types(name: str, whole: Sequences, found: list[str], known: list[str]) -> None:
    """Notes the types `found` that a run does not know. Refuses data that has no others."""
    if unknown := sorted(set(found) - set(known)):
        if (whole.types == len(known)).all():
            raise InputError(f"{name} has none of the run's types {known[:10]}. See `type_column`.")
        notes.warn(f"types: the run does not know {unknown[:10]}; only their times are used")


def _ends(
    logs: list[Log],
    whole: Sequences,
    split_of: Array,
    observation: Observation,
    run_timing: timing.RunTiming | None,
    rules: Rules,
) -> tuple[str, Array | None]:
    """The rule for the end of observation, and each sequence's end."""
    try:
        if logs[0].watched is None:
            return timing.ends_of(whole, split_of, observation, run_timing, rules)
        asked = None if "end" in logs[0].columns else observation.options.end_time
        return timing.stated_ends_of(whole, observation, run_timing, asked)
    except BeforeAnEvent as error:
        latest = max(logs, key=lambda log: log.times.max(initial=-np.inf))
        where = f" ({latest.where(int(latest.times.argmax()))})" if len(latest.times) else ""
        raise BeforeAnEvent(
            f"{error}{where}. To end the log earlier, remove the later rows"
        ) from None


def assemble(
    files: Files,
    options: ReadOptions,
    known: Vocabulary | None = None,
    run_timing: timing.RunTiming | None = None,
    rules: Rules = USUAL_RULES,
) -> EventData:
    """With a run's vocabulary, types get that run's numbers. Times are as the files have them."""
    name = files.name
    parts = [part for part in files.parts if len(part.log.lengths)]
    logs = [part.log for part in parts]
    opens = bool(logs) and logs[0].starts is not None
    if not any(len(log.times) for log in logs) and not (opens and known):
        raise InputError(f"{name} has no events")
    time_style = _time_style(name, logs, options, rules)
    if logs[0].conventions.layout == "meds":
        rules = meds.rules(rules)

    found_types = list(dict.fromkeys(label for log in logs for label in log.type_names))
    limits.require(name, "types", len(found_types), limits.MAX_TYPES)
    type_names = found_types if known is None else known.types
    whole = _join(logs, type_names)
    _check_types(name, whole, found_types, type_names)
    tick = timing.tick_of(whole, logs[0], options, run_timing)
    whole = replace(_with_openings(whole, logs, len(type_names)), pauses=_pauses(logs))
    watched = logs[0].watched
    if watched is not None:
        whole = on_whole_ticks(whole, tick, watched)
    stated_ends = None if watched is None else whole.ends
    described, values = _join_features(logs, whole, known)

    wall = tick.wall if tick is not None and tick.dates_only else time_style.wall(options.timezone)
    split_of = np.repeat([part.split for part in parts], [len(log.lengths) for log in logs])
    observation = Observation(time_style, tick, wall, options)
    rule, ends = _ends(logs, whole, split_of, observation, run_timing, rules)
    terminal = tuple(n for n, label in enumerate(type_names) if label in files.terminal)
    whole = replace(
        whole,
        ends=ends,
        terminal=terminal,
        clock=Clock(tick),
        features=values,
    )
    ids = [label for log in logs for label in log.ids]
    if options.covariates is not None:
        wanted = None if known is None else known.covariates
        id_name = logs[0].columns.get("id")
        reader = CovariateReader(whole, ids, id_name, time_style, wall, wanted, rules)
        earlier = None if run_timing is None else run_timing.covariates
        whole = replace(whole, covariates=reader.read(options, earlier))

    given = {part.split: whole[np.flatnonzero(split_of == part.split)] for part in parts}
    given = given if rules.keeps_given_splits else {"": whole}
    data = EventData(
        sequences=whole,
        splits=splits.complete(
            given,
            options,
            together=rules.splits_at_shared_moments,
            are_trials=opens and not time_style.is_dated,
        ),
        ids=ids,
        type_names=type_names,
        time_style=time_style,
        columns=logs[0].columns,
        end_time=rule,
        wall=wall,
        features=described,
        conventions=logs[0].conventions,
        source_dtypes=_source_dtypes(logs, ids, found_types).with_types(type_names),
        is_table=logs[0].is_table,
        feature_updates=_feature_updates(logs, described),
        stated_ends=stated_ends,
        last_session_end=None if watched is None else watched.last_session_end,
        came_split=len(given) > 1,
        reading=Reading.joined([log.reading for log in logs]),
    )
    doubts = [warning for log in logs for warning in log.keyword_warnings]
    if known is None and options.end_time is None and rule == LOG:
        doubts += unstated.shifted_dates(whole, time_style)
    if rules.explains_timing:
        timing.explain(data, options, has_better_advice=bool(doubts))
    for warning in doubts:
        notes.warn(warning)
    for log in logs:
        for warning in log.failed_checks:
            notes.warn(warning)
    return data


def load_events(
    origin: Source,
    options: ReadOptions,
    known: Vocabulary | None = None,
    run_timing: timing.RunTiming | None = None,
    rules: Rules = USUAL_RULES,
) -> EventData:
    """Reads a file, a folder of splits or a DataFrame; with a run's vocabulary, as it read its own."""
    with Notes.collected() as found:
        files = read_files(origin, options, known, rules)
        data = assemble(files, options, known, run_timing, rules)
    return replace(data, notes=found)
