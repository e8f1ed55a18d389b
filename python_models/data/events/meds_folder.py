"""The files of a data set in MEDS, the Medical Event Data Standard, and the split of each subject."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from python_models import notes
from python_models.data.formats import folders
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array
from python_models.data.tables.table import Table

SUBJECT = "subject_id"
TIME = "time"
CODE = "code"
COLUMNS = frozenset([SUBJECT, TIME, CODE])
SPLIT_NAMES = folders.SPLIT_NAMES | {"tuning": "valid", "held_out": "test"}
SPLITS_FILE = Path("metadata", "subject_splits.parquet")


class MedsFolder(NamedTuple):
    data: Path  # the folder that holds the shards, at any depth
    shards: list[Path]

    def _split_of_shard(self, shard: str) -> str:
        step = Path(shard).relative_to(self.data).parts[0]
        return SPLIT_NAMES.get(step.partition(".")[0], "")

    def _by_shard(self, table: Table) -> Array:
        if table.files is None:
            return np.full(len(table), "")
        splits = np.array([self._split_of_shard(shard) for shard in table.files.categories])
        return splits[table.files.codes]

    def split_of_rows(self, table: Table) -> Array:
        """As the metadata lists them, or else as their folders are named. It is "" for no split."""
        listing = self.data.parent / SPLITS_FILE
        if self.data.name != "data" or not listing.is_file():
            return self._by_shard(table)
        owners, ids = table.labels(SUBJECT)
        return _listed_splits(listing).reindex(ids, fill_value="").to_numpy(str)[owners]

    def rows_by_split(self, table: Table) -> dict[str, Array]:
        splits = self.split_of_rows(table)
        is_outside = splits == ""
        if is_outside.any() and not is_outside.all():
            subjects = table.frame[SUBJECT][is_outside].nunique()
            notes.warn(
                f"{subjects:,} subjects are in none of train, tuning and held_out, and are left "
                f"out. One is at {table.where(int(is_outside.argmax()))}. To read all as one "
                f"table, name the pattern '{self.data}/**/*.parquet'"
            )
        named = [str(split) for split in np.unique(splits) if split] or [""]
        return {split: np.flatnonzero(splits == split) for split in named}


def _listed_splits(path: Path) -> pd.Series:
    """By the subjects' ids. Splits of the user's own naming are not among them."""
    table = Table.read(path, ReadOptions())
    subject = table.find(SUBJECT, "as MEDS lists splits")
    splits = table.frame[table.find("split", "as MEDS lists splits")].map(SPLIT_NAMES)
    owners, ids = table.labels(subject)
    rows = pd.DataFrame({"id": np.array(ids)[owners], "split": splits})
    rows = rows.dropna().drop_duplicates()
    if (twice := rows["id"].duplicated()).any():
        table.refuse(subject, twice.reindex(splits.index, fill_value=False), "is in two splits")
    return rows.set_index("id")["split"]


def _has_the_columns(shard: Path) -> bool:
    try:
        return set(pyarrow.parquet.read_schema(shard).names) >= COLUMNS
    except (pa.ArrowException, OSError, ValueError):
        return False  # the ordinary reader names the fault


def find(located: list[Path]) -> MedsFolder | None:
    """If the source is a data set's root, its folder `data`, or a folder within that."""
    if len(located) != 1 or not located[0].is_dir():
        return None
    folder = located[0].absolute()
    data = folder / "data" if (folder / "data").is_dir() else folder
    shards = [path for path in folders.data_files(data) if path.suffix == ".parquet"]
    return MedsFolder(data, shards) if shards and _has_the_columns(shards[0]) else None
