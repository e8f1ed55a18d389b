"""Reads a file, a folder or a DataFrame into one `Log` for each part of it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.data import splits
from python_models.data.events import layouts, log_table, meds, meds_folder, terminal, units
from python_models.data.events.log import Log
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.events.watching import with_observation
from python_models.data.formats import folders, nested, opening, reader, source
from python_models.data.formats.cells import Cells
from python_models.data.formats.lines import Lines
from python_models.data.formats.source import Source
from python_models.data.options import IN_MEMORY, SERIES_OPTIONS, ReadOptions
from python_models.data.rules import USUAL_RULES, Rules
from python_models.data.tables.table import Table
from python_models.errors import InputError

TABLE_OPTIONS = ("features", "amount", "time_format", "skip_blank", "event_column", "count_column")


class Part(NamedTuple):
    split: str  # "" if the data has no splits
    log: Log


class Files(NamedTuple):
    name: str
    parts: list[Part]
    terminal: list[str]  # the types that end a sequence


def _in_order(present: Collection[str]) -> list[str]:
    return [split for split in ("", *splits.SPLITS) if split in present]


@dataclass(frozen=True)
class _Opener:
    name: str
    options: ReadOptions
    known: Vocabulary | None
    rules: Rules

    def _table(self, name: str, cells: Cells, rules: Rules) -> Table:
        conventions = None if self.known is None else self.known.conventions
        return Table(name, cells, self.options, conventions, rules)

    def _translated(self, name: str, cells: Cells) -> meds.Translation:
        table = self._table(name, meds.with_plain_codes(cells), meds.rules(self.rules))
        return meds.Translation.of(table, self.known)

    def _from_table(self, name: str, cells: Cells) -> Log:
        if meds.is_meds(cells, self.options, self.known):
            translation = self._translated(name, cells)
            return translation.log(np.arange(len(translation.table)))
        return log_table.from_table(self._table(name, cells, self.rules), self.known)

    def _from_units(self, name: str, content: object) -> Log | None:
        cells = units.as_cells(name, content, self.options, self.known)
        return None if cells is None else units.read(name, cells, self.options, self.known)

    def _from_meds_folder(self, folder: meds_folder.MedsFolder) -> list[Part]:
        contents = opening.contents(self.name, folder.shards, self.options)
        tables = {path: nested.as_cells(str(path), x, None) for path, x in contents.items()}
        translation = self._translated(*opening.as_one_table(self.name, tables))
        rows = folder.rows_by_split(translation.table)
        return [Part(split, translation.log(rows[split])) for split in _in_order(rows)]

    def _from_records(self, name: str, records: list[object], content: object = None) -> Log:
        for keyword in TABLE_OPTIONS:
            if getattr(self.options, keyword):
                raise InputError(f"{name}: `{keyword}` needs a table with one row per event")
        return layouts.from_records(name, records, content, self.options)

    def _cells(self, name: str, content: object) -> Cells:
        cells = nested.as_cells(name, content, self.options.sheet)
        return layouts.with_a_row_per_event(name, cells, self.options)

    def _from_pair(self, pair: folders.Pair) -> Log:
        as_lines = self.options.model_copy(update={"layout": "lines"})
        times, types = (reader.read(path, as_lines) for path in pair)
        if not (isinstance(times, Lines) and isinstance(types, Lines)):
            raise InputError(f"{pair.times} and {pair.types.name} must both be text, to be a pair")
        notes.guess(f"types: from {pair.types.name!r}, beside {pair.times.name!r}")
        return self._from_records(times.name, layouts.records_of_lines(times, types))

    def _from_lines(self, path: Path, lines: Lines) -> Log:
        if pair := folders.pair_among(path, list(path.parent.iterdir())):
            return self._from_pair(pair)
        return self._from_records(lines.name, layouts.records_of_lines(lines))

    def from_memory(self, cells: Cells) -> list[Part]:
        if log := self._from_units(IN_MEMORY, cells):
            return [Part("", log)]
        if (records := layouts.sequence_records(cells, self.options)) is not None:
            return [Part("", self._from_records(IN_MEMORY, records[""]))]
        return [Part("", self._from_table(IN_MEMORY, self._cells(IN_MEMORY, cells)))]

    def from_files(self, split: str, paths: list[Path]) -> list[Part]:
        """The tables among the files are joined, so that a sequence may go on in the next file."""
        pairs = [pair for path in paths[:2] if (pair := folders.pair_among(path, paths))]
        if len(paths) == 2 and pairs:
            return [Part(split, self._from_pair(pairs[0]))]
        parts = []
        tables = {}
        contents = opening.contents(
            self.name, paths, self.options, for_events=True, rules=self.rules
        )
        for path, content in contents.items():
            if isinstance(content, Lines):
                parts.append(Part(split, self._from_lines(path, content)))
            elif log := self._from_units(str(path), content):
                parts.append(Part(split, log))
            elif (records := layouts.sequence_records(content, self.options)) is None:
                tables[path] = self._cells(str(path), content)
            else:
                inner_splits = [split] if split and split in records else list(records)
                for inner_split in inner_splits:
                    found = self._from_records(str(path), records[inner_split], content)
                    parts.append(Part(split or inner_split, found))
        if parts and tables:
            raise InputError(
                f"{self.name}: {next(iter(tables)).name!r} is a table, and other files hold whole "
                "sequences. Name some with a pattern in quotes, or pass `layout`."
            )
        return parts + self._from_tables(split, tables)

    def parts_of(self, origin: Source) -> list[Part]:
        if not isinstance(origin, str | Path):
            frame = units.with_index_as_id(opening.as_pandas(origin))
            return self.from_memory(Cells.of_frame(frame))
        located = source.locate(origin)
        if meds.is_allowed(self.options, self.known) and (folder := meds_folder.find(located)):
            return self._from_meds_folder(folder)
        by_split = folders.splits(self.name, located)
        present = _in_order(by_split)
        return [part for split in present for part in self.from_files(split, by_split[split])]

    def completed(self, parts: list[Part]) -> Files:
        """With what the options say of the sequences' ends and observation."""
        parts = [part for part in parts if part.log.ids or part.log.stated]
        logs = [part.log for part in parts]
        meds.check_same_features(self.name, logs)
        logs = with_observation(logs, self.options, self.known) if logs else []
        endings = self.options.terminal
        if endings is None:
            endings = meds.terminal(logs, self.known)
        if endings:
            if self.known is None:
                terminal.check_names(self.name, logs, endings)
                terminal.warn_of_other_ends(logs[0], endings)
            logs = [terminal.up_to_terminal(log, endings) for log in logs]
        parts = [part._replace(log=log) for part, log in zip(parts, logs, strict=True)]
        return Files(self.name, parts, endings)

    def _from_tables(self, split: str, tables: dict[Path, Cells]) -> list[Part]:
        if not tables:
            return []
        kept_apart = split and not self.rules.joins_files_of_a_split
        groups = [{path: cells} for path, cells in tables.items()] if kept_apart else [tables]
        parts = []
        for group in groups:
            name, cells = opening.as_one_table(self.name, group)
            parts.append(Part(split, self._from_table(name, cells)))
        return parts


def read_files(
    origin: Source,
    options: ReadOptions,
    known: Vocabulary | None = None,
    rules: Rules = USUAL_RULES,
) -> Files:
    """The times of all parts count from one origin, which is the run's if there is one."""
    for keyword in SERIES_OPTIONS:
        if getattr(options, keyword):
            raise InputError(
                f"`{keyword}` is for series; add `model='gsm-transformer'` or `model='hawkes-series'`"
            )
    name = str(origin) if isinstance(origin, str | Path) else IN_MEMORY
    rules = replace(rules, time_origin=None if known is None else known.time_origin)
    opener = _Opener(name, options, known, rules)
    parts = opener.parts_of(origin)
    time_origins = {part.log.time_style.origin for part in parts}
    if len(time_origins) > 1:
        shared = max(time_origins, key=abs)  # which is not 0
        opener = replace(opener, rules=replace(rules, time_origin=shared))
        parts = opener.parts_of(origin)
    return opener.completed(parts)
