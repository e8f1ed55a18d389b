"""A table of neurons as NWB has it: a row for each unit, with `spike_times` and `obs_intervals`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import limits
from python_models.data.events import layouts
from python_models.data.events.features import Column, read_feature
from python_models.data.events.intervals import Intervals
from python_models.data.events.log import Log
from python_models.data.events.vocabulary import UNTYPED, Vocabulary, known_feature
from python_models.data.events.watch_rows import Stated
from python_models.data.formats import nested
from python_models.data.formats.cells import Cells
from python_models.data.options import ReadOptions
from python_models.data.reading import Reading
from python_models.data.sequences import Array
from python_models.data.source_dtypes import SourceDtypes, by_name
from python_models.data.tables.citations import Citations
from python_models.data.tables.conventions import Conventions
from python_models.data.tables.names import key, listed
from python_models.data.tables.table import Table
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError

SPIKES = "spike_times"
INTERVALS = "obs_intervals"
ID = "id"
# The earliest here wins. The last is how Parquet holds an index without a name.
ID_NAMES = listed("id unitid unit unitname clusterid neuronid neuron indexlevel0")
REFUSED_OPTIONS = ("type_column", "amount", "event_column", "count_column", "time_format")


def with_index_as_id(frame: pd.DataFrame) -> pd.DataFrame:
    """A units table keeps an index without a name, since some of its rows may have been picked."""
    has_id = any(frame.index.names) or any(key(str(label)) in ID_NAMES for label in frame.columns)
    if SPIKES not in frame.columns or has_id or frame.index.nlevels > 1:
        return frame
    return frame.rename_axis(ID) if _holds_lists(frame) else frame


def _holds_lists(frame: pd.DataFrame) -> bool:
    if SPIKES not in frame.columns or not frame.columns.is_unique:
        return False
    return any(isinstance(cell, nested.LISTS) for cell in frame[SPIKES].head(100))


def _is_unit(record: object) -> bool:
    return isinstance(record, dict) and SPIKES in record


def _frame_of_json(name: str, content: object) -> pd.DataFrame | None:
    """With the index that `DataFrame.to_json` wrote, in any of its orientations."""
    if isinstance(content, list):
        return (
            nested.as_cells(name, content, None).frame if any(map(_is_unit, content[:1])) else None
        )
    if not isinstance(content, dict) or not content:
        return None
    if all(isinstance(column, dict) for column in content.values()):
        if SPIKES in content:
            return pd.DataFrame(content, dtype=object)
        if all(map(_is_unit, content.values())):
            return pd.DataFrame(list(content.values()), list(content), dtype=object)
    if isinstance(columns := content.get("columns"), list) and SPIKES in columns:
        frame = nested.as_cells(name, content, None).frame
        index = content.get("index")
        has_index = isinstance(index, list) and len(index) == len(frame)
        return frame.set_axis(pd.Index(index)) if has_index else frame
    if isinstance(trains := content.get(SPIKES), list):
        is_one_unit = not any(isinstance(train, list) for train in trains[:100])
        return nested.as_cells(name, [content] if is_one_unit else content, None).frame
    return _frame_of_json(name, content.get("units", content.get("data")))


def as_cells(
    name: str, content: object, options: ReadOptions, known: Vocabulary | None
) -> Cells | None:
    """None if it is no units table, or if a run read its `spike_times` as plain sequences."""
    is_of_plain_run = known is not None and known.conventions.layout != "units"
    if options.time_column not in ((None,) if is_of_plain_run else (None, SPIKES)):
        return None
    if isinstance(content, Cells):
        cells = content
    elif (frame := _frame_of_json(name, content)) is not None:
        cells = Cells.of_frame(with_index_as_id(frame))
    else:
        return None
    has_other_times = options.time_column is None and any(x in cells.frame for x in layouts.TIMES)
    return cells if _holds_lists(cells.frame) and not has_other_times else None


def _plain_columns(name: str, cells: Cells, options: ReadOptions) -> Table:
    """Without waveforms and the like. `SPIKES` stays as a mark, so that no row counts as blank."""
    frame = cells.frame
    plain = [label for label in frame if frame[label].map(pd.api.types.is_scalar).all()]
    return Table(name, replace(cells, frame=frame[plain].assign(**{SPIKES: 0})), options)


def _id_column(table: Table) -> str | None:
    if (given := table.options.id_column) is not None:
        return None if given.lower() == "none" else table.find(given, "`id_column`")
    by_key = {key(column): column for column in table.columns}
    return next((by_key[name] for name in ID_NAMES if name in by_key), None)


def _ids(table: Table, column: str | None) -> list[str]:
    """Of each row. Without a column, they count from 0."""
    if column is None:
        return [str(place) for place in range(len(table))]
    codes, names = table.labels(column)
    if (repeats := pd.Series(codes).duplicated()).any():
        table.refuse(column, repeats, "names an earlier unit too (`id_column`)")
    return [names[code] for code in codes]


def _times(cell: object, where: str) -> Array:
    """An empty cell is an empty list."""
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return np.zeros(0)
    if not isinstance(cell, nested.LISTS):
        raise InputError(f"{where}: {str(cell)[:60]!r} is no list")
    holds_arrays = isinstance(cell, np.ndarray) and cell.dtype == object  # as Parquet gives pairs
    try:
        times = np.asarray(list(cell) if holds_arrays else cell, np.float64)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{where}: the list must hold times, or pairs of them ({error})") from None
    if (bad := ~(np.abs(times) < limits.MAX_TIME)).any():
        raise InputError(f"{where}: {times[bad][0]} is no time")
    return times


def _spike_train(cell: object, where: str) -> Array:
    times = _times(cell, where)
    if times.ndim != 1:
        raise InputError(f"{where}: the list must hold times, and no further lists")
    return np.sort(times)


def _pairs(cell: object, has_spikes: bool, where: str) -> Array:
    """[intervals, 2]. A unit that was never recorded gets one interval, of no length."""
    times = _times(cell, where)
    if not times.size:
        if has_spikes:
            raise InputError(f"{where}: there is no interval, but the unit has spikes")
        return np.zeros((1, 2))
    if times.ndim not in (1, 2) or times.shape[-1] != 2:
        raise InputError(f"{where}: the list must hold pairs of a start and an end")
    return times.reshape(-1, 2)


def _recorded(table: Table, frame: pd.DataFrame, trains: list[Array]) -> list[Array]:
    """Each unit's intervals. NaN is a time that the options, or else the log's end, must give."""
    if INTERVALS in frame:
        cited = Citations.of(table, INTERVALS)
        cells = enumerate(frame[INTERVALS])
        return [_pairs(cell, len(trains[n]) > 0, cited.cell(n)) for n, cell in cells]
    start = np.nan
    if table.options.start_time is None and table.options.observed is None:
        start = min((train[0] for train in trains if len(train)), default=0.0)
        notes.guess(
            f"there is no column {INTERVALS!r}, so all units count as recorded from the first "
            f"spike, at {start:.15g} (`start_time`, `observed`)"
        )
    return [np.array([[start, np.nan]])] * len(trains)


def _features(table: Table, known: Vocabulary | None) -> list[Column]:
    """With a value for each unit."""
    columns = [table.find(name, "`features`") for name in table.options.features or ()]
    return [
        read_feature(table, column, known_feature(known, place, column))
        for place, column in enumerate(columns)
    ]


def _owners(lists: list[Array]) -> Array:
    return np.repeat(np.arange(len(lists)), [len(values) for values in lists])


def _refuse_options(name: str, options: ReadOptions) -> None:
    for keyword in REFUSED_OPTIONS:
        if getattr(options, keyword) not in (None, "none"):
            raise InputError(f"{name}: `{keyword}` needs a table with one row per event")


def read(name: str, cells: Cells, options: ReadOptions, known: Vocabulary | None) -> Log:
    """Each unit is a sequence, even if it has no spike."""
    _refuse_options(name, options)
    table = _plain_columns(name, cells, options)
    id_column = _id_column(table)
    ids = _ids(table, id_column)
    id_values = table.typed_cells(id_column, np.arange(len(ids)))
    time_style = TimeStyle(unit=options.time_unit or "seconds")
    notes.guess(f"layout: a sequence for each unit, with its {SPIKES!r} in {time_style.unit}")

    cited = Citations.of(table, SPIKES)
    trains = [_spike_train(cell, cited.cell(n)) for n, cell in enumerate(cells.frame[SPIKES])]
    limits.require(name, "events", sum(map(len, trains)), limits.MAX_EVENTS)
    unit_of_spike = _owners(trains)
    features = _features(table, known)

    recorded = _recorded(table, cells.frame, trains)
    unit_of_interval = _owners(recorded)
    starts, ends = np.concatenate(recorded).T
    intervals = Intervals(
        ids=ids,
        owners=unit_of_interval,
        starts=starts,
        ends=ends,
        cited=Citations.of(table, INTERVALS).take(unit_of_interval),
        features={place: column.take(unit_of_interval) for place, column in enumerate(features)},
        id_values=id_values,
    )
    log = Log(
        name=name,
        times=np.concatenate(trains),
        types=np.zeros(len(unit_of_spike), np.int32),
        lengths=np.bincount(unit_of_spike, minlength=len(ids)),
        ids=ids,
        type_names=[UNTYPED],
        time_style=time_style,
        features=[column.take(unit_of_spike) for column in features],
        columns={} if id_column is None else {"id": id_column},
        conventions=Conventions(dated=False, layout="units"),
        source_dtypes=SourceDtypes(by_name(ids, id_values), by_name([UNTYPED])),
        cited=cited.take(unit_of_spike),
        stated=Stated(intervals.in_order(time_style)),
    )
    used = (SPIKES, INTERVALS, id_column, *(column.name for column in features))
    unused = [str(label) for label in cells.frame if label not in used]
    return replace(log, reading=Reading(layouts.first_events(log), unused))
