"""What the keyword `by` of `totals` names: the types, or segments of the sequences."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data.events.dataset import EventData
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.formats.source import Source
from python_models.data.sequences import Array, ranges
from python_models.errors import InputError
from python_models.forecasting.tables import ColumnWriter
from python_models.jobs.reader import RunReader

MOST_SEGMENTS = 1000


class Groups(NamedTuple):
    column: str
    labels: pd.Series
    segments: Array | None = None  # the group of each sequence. None if the groups are the types


def _with_column(reader: RunReader, source: Source | None, name: str) -> EventData:
    """The data once more, with this column as its one feature."""
    plain = reader.reader
    assert isinstance(plain.vocabulary, Vocabulary)
    options = plain.options.model_copy(update={"features": [name], "covariates": None})
    with notes.discarded():
        try:
            data = replace(plain, options=options, vocabulary=None).read(reader.source_of(source))
        except InputError as error:
            raise InputError(str(error).replace("`features`", "`by`")) from None
    assert isinstance(data, EventData)
    return data


def _last_values(data: EventData) -> Array:
    """Of the data's one feature: each sequence's last value that is not missing."""
    whole = data.sequences
    assert whole.features is not None
    values = pd.Series(whole.features[ranges(whole.starts, whole.stops), 0])
    by_sequence = values.groupby(np.repeat(whole.owners, whole.lengths)).last()
    return by_sequence.reindex(whole.owners).to_numpy()


def _segments(reader: RunReader, source: Source | None, data: EventData, name: str) -> Groups:
    described = _with_column(reader, source, name)
    [feature] = described.features
    values = pd.Series(_last_values(described), described.ids).reindex(data.ids)
    if not feature.constant:
        notes.warn(f"`by`: {name!r} changes within sequences, so each counts under its last value")
    segments, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
    if len(distinct) > MOST_SEGMENTS:
        raise InputError(
            f"`by={name!r}` has {len(distinct):,} values, and the limit is {MOST_SEGMENTS:,}. "
            "For a row for each sequence, ask expect."
        )
    labels = pd.Series(distinct).convert_dtypes()
    if feature.levels is not None:
        labels = labels.map(dict(enumerate(feature.levels))).astype("str")
    return Groups(feature.name, labels, segments)


def groups_of(
    by: object, reader: RunReader, source: Source | None, data: EventData
) -> Groups | None:
    if by is None:
        return None
    if not isinstance(by, str):
        raise InputError(f"`by` must be 'type' or the name of one column, got {by!r}")
    if by in ("type", data.columns.get("type")):
        labels = ColumnWriter(data).types(np.arange(len(data.type_names)))
        return Groups(data.columns.get("type", "type"), labels)
    if by in data.columns.values():
        raise InputError(
            f"`by={by!r}` is no segment. For a row for each sequence, ask expect; for periods, `every`."
        )
    return _segments(reader, source, data, by)
