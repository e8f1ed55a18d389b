"""What the rows of MEDS that are no events say of their subjects, as columns."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from python_models.data.events.features import FEWEST_EVENTS, Feature
from python_models.data.events.meds_folder import CODE
from python_models.data.sequences import Array
from python_models.data.tables.table import Table

NUMBER = "numeric_value"
TEXT = "text_value"
PRESENT = "present"  # the value of a code that has none, such as SMOKER
ABSENT = "absent"
MOST_FEATURES = 20  # that are taken unasked


@dataclass(frozen=True)
class StaticRows:
    """SEX//F gives the feature SEX the value F. A code with a value of its own is a feature itself."""

    rows: pd.DataFrame  # owner, name, number and text
    subjects: int

    @classmethod
    def of(cls, table: Table, owners: Array, subjects: int, asked: Collection[str] | None) -> Self:
        """From a table of such rows. `asked` are the features' names, if those are settled."""
        codes = table.frame[CODE].astype("str")
        numbers = table.numbers(NUMBER) if NUMBER in table.columns else np.full(len(table), np.nan)
        texts = table.text(TEXT) if TEXT in table.columns else pd.Series(np.nan, codes.index, "str")
        parts = codes.str.extract(r"^(?P<prefix>[^/]+)/+(?P<rest>.+)$")

        is_whole = parts["prefix"].isna() | np.isfinite(numbers) | texts.notna()
        if asked is None:
            values_of_subject = codes.groupby([owners, parts["prefix"]]).transform("nunique")
            is_whole |= parts["prefix"].isin(parts["prefix"][values_of_subject > 1])
        else:
            is_whole |= codes.isin(asked)
        is_whole = codes.isin(codes[is_whole])

        texts = texts.where(is_whole, parts["rest"])
        has_values = codes.isin(codes[np.isfinite(numbers) | texts.notna()])
        rows = {
            "owner": owners,
            "name": codes.where(is_whole, parts["prefix"]),
            "number": numbers,
            "text": texts.where(has_values, PRESENT),
        }
        return cls(pd.DataFrame(rows), subjects)

    def names(self) -> list[str]:
        """The commonest first."""
        counts = self.rows.groupby("name").size()
        return counts.sort_values(ascending=False, kind="stable").index.tolist()

    def values(self, name: str, known: Feature | None = None) -> pd.Series:
        """Of each subject."""
        rows = self.rows[self.rows["name"] == name].groupby("owner").first()
        rows = rows.reindex(range(self.subjects))
        is_text = rows["number"].isna().all() if known is None else known.levels is not None
        if not is_text:
            return rows["number"]
        levels = rows["text"].dropna() if known is None else known.levels or []
        is_flag = bool(len(levels)) and set(levels) <= {PRESENT, ABSENT}
        return rows["text"].fillna(ABSENT if is_flag else "")

    def usable(self, events_of_subjects: Array) -> list[str]:
        """The commonest features, unless their values are too rare to learn from."""

        def is_usable(name: str) -> bool:
            values = self.values(name)
            if values.dtype.kind == "f":
                return True
            events = pd.Series(events_of_subjects).groupby(values.to_numpy()).sum()
            return bool((events.drop(["", ABSENT], errors="ignore") >= FEWEST_EVENTS).any())

        return list(filter(is_usable, self.names()[:MOST_FEATURES]))
