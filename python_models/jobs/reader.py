"""A run's way of reading data. A job makes one `Reader`, and so parses its options once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from python_models.data import splits
from python_models.data.events import holdout
from python_models.data.events.dataset import EventData
from python_models.data.events.holdout import WholeLog
from python_models.data.events.load import load_events
from python_models.data.events.observation import LAST_EVENT, LOG, Observation
from python_models.data.events.timing import RunTiming
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.formats.source import Source, absolute, exists
from python_models.data.options import FILE_OPTIONS, IN_MEMORY, HeldTable, ReadOptions
from python_models.data.rules import USUAL_RULES, Rules
from python_models.data.series.load import load_series
from python_models.data.series.vocabulary import SeriesVocabulary
from python_models.data.tables.times import read_time
from python_models.errors import InputError
from python_models.events.base import EventModel
from python_models.jobs import keywords, mismatches, old_formats
from python_models.jobs.data import Data, checked
from python_models.model import Model
from python_models.notes import Notes
from python_models.pace.common_clock import watched_span
from python_models.pace.learned import LearnedPace
from python_models.registry import model_class
from python_models.settings import parse
from python_models.training.run import DataRecord, Manifest, Trained

Keywords = Mapping[str, object]  # reading options, as a job's caller gave them


def leaves_covariates_to_pace(kind: type[Model]) -> bool:
    return issubclass(kind, EventModel) and "covariates" in kind.ignored_options


@dataclass(frozen=True)
class Reader:
    """The options, and for data of an existing run, what that run settled."""

    options: ReadOptions
    is_for_events: bool
    vocabulary: Vocabulary | SeriesVocabulary | None = None
    timing: RunTiming | None = None
    rules: Rules = USUAL_RULES

    @classmethod
    def for_new_run(cls, kind: type[Model], read: Keywords) -> Self:
        rules = Rules(covariates_set_pace=leaves_covariates_to_pace(kind))
        return cls(keywords.read_options(read), issubclass(kind, EventModel), rules=rules)

    def for_final_run(self) -> Self:
        """All of the data is learned from, and split as a backtest splits its past."""
        if not self.is_for_events:
            raise InputError("`final` is for event models, and not for series")
        if self.options.split not in (None, holdout.SPLIT):
            raise InputError("`final=True` takes no `split`: it learns from all of the data")
        options = self.options.model_copy(update={"split": holdout.SPLIT})
        return replace(self, options=options, rules=replace(self.rules, keeps_given_splits=False))

    @classmethod
    def of_run(cls, run: Trained, overrides: Keywords) -> Self:
        options = _overridden(run, _lasting_options(run.manifest), overrides)
        reader = cls._like(run.manifest, type(run.model), options)
        if "covariates" in overrides and reader.rules.covariates_set_pace:
            assert reader.timing is not None
            reader = replace(reader, timing=replace(reader.timing, covariates=_own_covariates(run)))
        return reader.for_final_run() if run.manifest.final and "split" not in overrides else reader

    @classmethod
    def to_resume(cls, manifest: Manifest, overrides: Keywords) -> Self:
        """With all of the run's options, since the data must be the very same."""
        kind = model_class(manifest.model)
        options = keywords.read_options(_stored_options(manifest) | dict(overrides))
        reader = cls._like(manifest, kind, options)
        return reader.for_final_run() if manifest.final else reader

    @classmethod
    def to_continue(cls, parent: Trained, overrides: Keywords) -> Self:
        """Without the parent's options that describe the extent of its data."""
        manifest = parent.manifest
        kept = old_formats.options_to_pass_on(manifest) | _lasting_options(manifest)
        is_in_counts = any(share > 1 for share in manifest.data.options.get("split", ()))
        if is_in_counts or manifest.final:
            del kept["split"]
        return cls._like(manifest, type(parent.model), _overridden(parent, kept, overrides))

    @classmethod
    def _like(cls, manifest: Manifest, kind: type[Model], options: ReadOptions) -> Self:
        is_for_events = issubclass(kind, EventModel)
        stored = manifest.data.vocabulary
        vocabulary: Vocabulary | SeriesVocabulary
        if is_for_events:
            vocabulary = parse(Vocabulary, stored, "key")
        else:
            vocabulary = parse(SeriesVocabulary, stored, "key")
        return cls(
            options=options,
            is_for_events=is_for_events,
            vocabulary=old_formats.completed(vocabulary),
            timing=RunTiming(manifest.data.tick, _fixed_end(manifest)),
            rules=replace(
                old_formats.implied_rules(manifest, vocabulary),
                covariates_set_pace=leaves_covariates_to_pace(kind),
            ),
        )

    def read(self, source: Source) -> Data:
        """The notes of the reading are kept in the data, for the job to tell or to show."""
        source = checked(source)
        if self.is_for_events:
            assert not isinstance(self.vocabulary, SeriesVocabulary)
            return load_events(source, self.options, self.vocabulary, self.timing, self.rules)
        assert not isinstance(self.vocabulary, Vocabulary)
        return load_series(source, self.options, self.vocabulary, self.rules)

    def read_for(self, run: Trained, source: Source) -> Data:
        """`read`, for the trained model of `run`, which data of another kind would mislead."""
        assert self.vocabulary is not None
        data = self.read(source)
        if isinstance(data, EventData):
            mismatches.warn_of_other_amounts(run, data)
            mismatches.check_openings(run, data)
            mismatches.check_holidays(run.manifest.data, data, self.options)
        was_dated = self.vocabulary.conventions.dated
        mismatches.check_kind_of_times(data.time_style, was_dated, self.vocabulary.time_unit)
        return data

    def whole_log(self, source: Source) -> WholeLog:
        """A log whose end can be hidden."""
        return WholeLog.read(source, self.options, self.rules)

    def _inherited_end(self, data: Data) -> dict[str, str]:
        """An earlier run's fixed end, as an option, if this data was read with it."""
        end = None if self.timing is None else self.timing.end_time
        is_used = isinstance(data, EventData) and data.end_time == end
        return {"end_time": end} if end and is_used else {}

    def record(self, source: Source, data: Data, pace: LearnedPace) -> DataRecord:
        """What a run stores of this reading, from which a later `Reader` is made."""
        return DataRecord(
            source=absolute(source) if isinstance(source, str | Path) else None,
            options=self._inherited_end(data) | self.options.given(),
            hash=data.hash(),
            vocabulary=data.vocabulary().model_dump(mode="json", by_alias=True),
            tick=data.tick if isinstance(data, EventData) else None,
            calendar=pace.calendar,
            ageing=pace.ageing,
            shared_pace=pace.shared,
            end=data.latest_end if isinstance(data, EventData) else None,
            span=watched_span(data.sequences).length if isinstance(data, EventData) else None,
            noted=data.notes.routine_topics,
            sizes=data.sizes(),
        )


@dataclass(frozen=True)
class RunReader:
    """Reads what a fitted run is asked about: its own data, or other data in the same way."""

    run: Trained
    reader: Reader
    overrides: ReadOptions  # the caller's own part of the reader's options

    @classmethod
    def of(cls, run: Trained, overrides: Keywords | None = None) -> Self:
        given = keywords.without_none(overrides or {})
        reader = Reader.of_run(run, given)
        return cls(run, reader, reader.options.only(given))

    def read(self, source: Source | None = None) -> Data:
        """By default, the data that the run was fitted on. Other data is split as that was."""
        return self._own_data() if source is None else self._other_data(self.reader, source)

    def histories(self, source: Source | None = None) -> Data:
        """`read`, but other data is not split as the run's was, which it may be too small for."""
        if source is None:
            return self._own_data()
        asked_split = {"split": self.overrides.split, "split_by": self.overrides.split_by}
        options = self.reader.options.model_copy(update=asked_split)
        return self._other_data(replace(self.reader, options=options), source)

    def source_of(self, source: Source | None) -> Source:
        """By default, the data that the run was fitted on."""
        return _fitted_source(self.run) if source is None else source

    def events(self, source: Source | None, job: str) -> EventData:
        """`histories`, for a job that takes no series."""
        if not self.reader.is_for_events:
            raise InputError(f"{job} is for event models, and {self.run.name} is a series model")
        data = self.histories(source)
        assert isinstance(data, EventData)
        return data

    # A time in a keyword is spelled by the caller, so the decimal mark of the run's file, and its
    # words for 'missing', do not apply to it.

    def time(self, data: EventData, value: object, keyword: str) -> float:
        """The time that a keyword names, as `data` measures times."""
        return read_time(data.time_style, value, f"`{keyword}`", self.overrides, data.wall)

    def observation(self, data: EventData) -> Observation:
        """What reads an end of observation that a keyword names."""
        return Observation(data.time_style, data.tick, data.wall, self.overrides)

    def _own_data(self) -> Data:
        run = self.run
        source = _fitted_source(run)
        data = self.reader.read_for(run, source)
        must_be_same = run.frame is None and not self.overrides.given()
        if must_be_same and data.hash() != run.manifest.data.hash:
            beside = ", or the table of its `covariates`," if self.reader.options.covariates else ""
            raise InputError(
                f"{source}{beside} has changed since {run.name} was fitted, or was misread then. To use it "
                "anyway, pass it as `data`."
            )
        if self.overrides.covariates is not None:  # all else was told when it was fitted
            Notes(
                note for note in data.notes if note.topic == "covariates" and note.is_warning
            ).tell()
        return data

    def _other_data(self, reader: Reader, source: Source) -> Data:
        data = reader.read_for(self.run, source)
        if isinstance(data, EventData):
            mismatches.warn_of_implied_zone(self.run, data)
            mismatches.warn_of_earlier_end(self.run, data)
            mismatches.warn_of_other_level(self.run, data)
            if self.overrides.observed is None:
                mismatches.warn_of_reused_list(self.run, data)
        data.notes.without(splits.TOPIC, *self.run.manifest.data.noted).tell()
        return data


def _stored_options(manifest: Manifest) -> dict[str, object]:
    return old_formats.implied_options(manifest) | manifest.data.options


def _fixed_end(manifest: Manifest) -> str | None:
    """The run's end of observation, if that was a time, and not a rule or a column."""
    end_time = manifest.data.options.get("end_time")
    is_column = "end" in manifest.data.vocabulary.get("roles", {})
    return None if is_column or end_time in (LOG, LAST_EVENT) else end_time


def _lasting_options(manifest: Manifest) -> dict[str, object]:
    """Without a fixed end, which new data may go past."""
    options = _stored_options(manifest)
    if _fixed_end(manifest) is not None:
        del options["end_time"]
    return options


def _overridden(run: Trained, kept: Keywords, overrides: Keywords) -> ReadOptions:
    """Refuses overrides that contradict how the run was fitted."""
    mismatches.check_pace(run, overrides)
    held = {keyword: table for keyword, table in run.tables.items() if keyword in FILE_OPTIONS}
    options = keywords.read_options({**kept, **held, **overrides})
    given = options.only(overrides)
    if given.covariates is not None and leaves_covariates_to_pace(type(run.model)):
        mismatches.check_covariates(run)
    if given.terminal is not None and isinstance(run.model, EventModel):
        mismatches.check_terminal(run, given.terminal)
    if given.amount is not None:
        mismatches.check_amount(run, given.amount)
    if given.features and isinstance(run.model, EventModel):
        features = mismatches.features_in_fitted_order(run, given.features)
        return options.model_copy(update={"features": features})
    return options


def _own_covariates(run: Trained) -> str | HeldTable | None:
    """The table that the run was fitted with, if it is still to be had."""
    path = run.manifest.data.options.get("covariates")
    is_there = path not in (None, IN_MEMORY) and exists(str(path))
    return run.tables.get("covariates", path if is_there else None)


def _fitted_source(run: Trained) -> Source:
    source = run.manifest.data.source
    if run.frame is not None:
        return run.frame
    if source is None:
        raise InputError(f"{run.name} was fitted on a DataFrame. Pass it again, as `data`.")
    if not exists(source):
        raise InputError(
            f"{run.name} was fitted on {source}, which is no longer there. If the data or the run "
            "has moved, pass the data's new place as `data`."
        )
    return source
