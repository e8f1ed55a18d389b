"""What Arrow reads: Parquet, Feather, and frames in memory that have its interface."""

import contextlib
from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from python_models.data import limits
from python_models.data.formats.source import ArrowFrame
from python_models.errors import InputError

# The bytes that each kind of file begins with.
PARQUET = b"PAR1"
FEATHER_1 = b"FEA1"
FEATHER = b"ARROW1"
STREAM = b"\xff\xff\xff\xff"


@contextlib.contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, OverflowError) as error:
        raise InputError(f"{name} is not a readable {kind}: {error}") from None


def _depth(kind: pa.DataType, above: int = 0) -> int:
    if above > limits.MAX_DEPTH:
        return above
    inner = (_depth(kind.field(n).type, above + 1) for n in range(kind.num_fields))
    return max(inner, default=above)


def _as_pandas_takes_it(column: pa.Field) -> pa.Field:
    """Arrow cannot give pandas two of polars' types: lists of string views, and unsigned codes."""
    kind = column.type
    if pa.types.is_large_list(kind) and pa.types.is_string_view(kind.value_type):
        return column.with_type(pa.large_list(pa.large_string()))
    if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        values = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
        return column.with_type(pa.dictionary(pa.int64(), values, kind.ordered))
    return column


def _as_frame(name: str, table: pa.Table) -> pd.DataFrame:
    """The fields of a struct become columns, with dots in their names."""
    depth = max(map(_depth, table.schema.types), default=0)
    limits.require(name, "levels of nesting", depth, limits.MAX_DEPTH)
    table.validate(full=True)  # Arrow trusts a file's offsets, and would read wherever they point
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    limits.require(name, "columns", table.num_columns, limits.MAX_COLUMNS)
    table = table.cast(pa.schema(map(_as_pandas_takes_it, table.schema)))
    return table.to_pandas(ignore_metadata=True, integer_object_nulls=True)


def _join_batches(name: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> pa.Table:
    kept = []
    rows = 0
    size = 0
    for batch in batches:
        rows += batch.num_rows
        size += batch.get_total_buffer_size()
        limits.require(name, "rows or more", rows, limits.MAX_EVENTS)
        limits.require(name, "bytes or more, unpacked,", size, limits.MAX_BYTES)
        kept.append(batch)
    return pa.Table.from_batches(kept, schema)


def parquet(name: str, content: bytes) -> pd.DataFrame:
    with _reading(name, "Parquet file"):
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        metadata = file.metadata
        limits.require(name, "rows", metadata.num_rows, limits.MAX_EVENTS)
        size = sum(metadata.row_group(n).total_byte_size for n in range(metadata.num_row_groups))
        limits.require(name, "bytes, unpacked,", size, limits.MAX_BYTES)
        return _as_frame(name, file.read())


def feather(name: str, content: bytes) -> pd.DataFrame:
    with _reading(name, "Feather file"):
        if content.startswith(FEATHER_1):
            raise InputError(
                f"{name} is Feather of version 1. Save it as version 2, or as Parquet."
            )
        if content.startswith(STREAM):
            stream = pa.ipc.open_stream(content)
            return _as_frame(name, _join_batches(name, stream.schema, stream))
        file = pa.ipc.open_file(content)
        batches = map(file.get_batch, range(file.num_record_batches))
        return _as_frame(name, _join_batches(name, file.schema, batches))


def in_memory(name: str, frame: ArrowFrame) -> pd.DataFrame:
    with _reading(name, "table"):
        return _as_frame(name, pa.table(frame))
