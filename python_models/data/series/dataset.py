"""A series in memory, and the windows that models see of it."""

import functools
import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from torch import Tensor

from python_models import devices
from python_models.data.reading import Reading
from python_models.data.sequences import Array
from python_models.data.series.vocabulary import SeriesVocabulary
from python_models.data.tables.conventions import Conventions
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError
from python_models.notes import Notes
from python_models.settings import Record

BATCH_VALUES = 2**19  # a batch of wide windows has fewer rows


class SeriesStatistics(Record):
    lookback: int = Field(ge=1)
    horizon: int = Field(ge=1)
    mean: list[float]  # of each column, over the training rows
    scale: list[float]
    targets: list[int]  # the columns to forecast; none in a classification
    classes: int
    origin: float  # the first training time
    step: float = Field(gt=0)  # the median time between rows: the models' unit
    span: float  # of the training rows, in steps


class SeriesBatch(NamedTuple):
    past: Tensor  # [B, L, C], NaN where missing
    past_times: Tensor  # [B, L] float64
    future: Tensor  # [B, H, targets], NaN where missing; or classes [B], of the horizon's last row
    future_times: Tensor  # [B, H]
    longest_span: float = math.inf  # no window of its data set lasts longer, with its horizon
    is_checked: bool = False  # whether `over_checked` made it, so that its values need not be read

    def to(self, device: torch.device) -> "SeriesBatch":
        return self._over([devices.send(x, torch.device(device)) for x in self.tensors()])

    def tensors(self) -> list[Tensor]:
        return [self.past, self.past_times, self.future, self.future_times]

    def over_checked(self, tensors: Sequence[Tensor]) -> "SeriesBatch":
        return self._over(tensors)._replace(is_checked=True)

    def _over(self, tensors: Sequence[Tensor]) -> "SeriesBatch":
        past, past_times, future, future_times = tensors
        return SeriesBatch(past, past_times, future, future_times, self.longest_span)


@dataclass(frozen=True)
class Windows:
    """Window n looks back from row origins[n], and forecasts from that row on."""

    times: Array
    values: Array  # [T, C]
    labels: Array | None  # [T]; -1 where missing
    targets: list[int]
    lookback: int
    horizon: int
    origins: Array
    counts: Array  # of values to score in each window
    most: int | None = None  # a shuffled epoch visits at most this many windows

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, rows: Array | slice) -> "Windows":
        return replace(self, origins=self.origins[rows], counts=self.counts[rows])

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    def plan(self, batch_size: int, rng: np.random.Generator | None = None) -> list[Array]:
        window_values = (self.lookback + self.horizon) * self.values.shape[1]
        size = min(batch_size, max(BATCH_VALUES // window_values, 1))
        order = np.arange(len(self)) if rng is None else rng.permutation(len(self))[: self.most]
        return [order[n : n + size] for n in range(0, len(order), size)]

    def steps(self, batch_size: int, rng: np.random.Generator) -> list[Array]:
        return self.plan(batch_size, rng)

    def passes(self) -> list["Windows"]:
        return [self]

    @functools.cached_property
    def _longest_span(self) -> float:
        ends = self.times[self.origins + self.horizon - 1]
        return float((ends - self.times[self.origins - self.lookback]).max())

    def bucketed(self, rows: Array) -> SeriesBatch:
        """All windows have one length."""
        return self[rows].batch()._replace(longest_span=self._longest_span)

    def _truth(self, future: Array) -> Array:
        """The targets in the rows `future` [B, H], or the class of the last of them."""
        if self.labels is None:
            return self.values[future][..., self.targets]
        return self.labels[future[:, -1]]

    def batch(self) -> SeriesBatch:
        past = self.origins[:, None] + np.arange(-self.lookback, 0)
        future = self.origins[:, None] + np.arange(self.horizon)
        return SeriesBatch(
            past=torch.tensor(self.values[past]),
            past_times=torch.tensor(self.times[past]),
            future=torch.tensor(self._truth(future)),
            future_times=torch.tensor(self.times[future]),
        )


@dataclass(frozen=True)
class SeriesData:
    splits: dict[str, Windows]  # train, valid and test
    edges: list[int]  # the rows where they end
    columns: list[str]
    classes: list[str]
    label_column: str | None
    time_column: str
    time_style: TimeStyle
    conventions: Conventions = field(default_factory=Conventions)
    last_time: pd.Series | None = None  # as it was given, if it had a dtype
    reading: Reading = field(default_factory=Reading)
    notes: Notes = field(default_factory=Notes)  # of its reading

    def windows(self, part: str) -> Windows:
        """Those of one split, or of all."""
        parts = list(self.splits.values()) if part == "all" else [self.splits[part]]
        origins = np.concatenate([windows.origins for windows in parts])
        counts = np.concatenate([windows.counts for windows in parts], dtype=np.int64)
        return replace(parts[0], origins=origins, counts=counts)

    def span(self) -> list[str]:
        """The first time and the last."""
        return [self.time_style.show(time) for time in self.splits["train"].times[[0, -1]]]

    def sizes(self) -> dict[str, int]:
        return {"rows": len(self.splits["train"].times), "columns": len(self.columns)}

    def hash(self) -> str:
        whole = self.splits["train"]
        shape = [
            self.columns,
            self.classes,
            self.edges,
            whole.targets,
            whole.lookback,
            whole.horizon,
        ]
        digest = hashlib.sha256(json.dumps(shape).encode())
        for array in (whole.times, whole.values, whole.labels):
            if array is not None:
                digest.update(array.tobytes())
        return digest.hexdigest()

    def vocabulary(self) -> SeriesVocabulary:
        return SeriesVocabulary(
            columns=self.columns,
            classes=self.classes,
            time_unit=self.time_style.unit,
            conventions=self.conventions,
        )

    def statistics(self) -> SeriesStatistics:
        train = self.splits["train"]
        values = train.values[: self.edges[0]]
        times = train.times[: self.edges[0]]
        if not len(train):
            raise InputError(
                f"{len(times):,} training rows hold no window of "
                f"{train.lookback} + {train.horizon}. See `lookback`."
            )
        if (empty := np.isnan(values).all(0)).any():
            raise InputError(
                f"column {self.columns[empty.argmax()]!r} has no value in the training rows"
            )
        varies = np.nanmax(values, 0) > np.nanmin(values, 0)
        gaps = np.diff(times)
        step = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
        return SeriesStatistics(
            lookback=train.lookback,
            horizon=train.horizon,
            mean=np.nanmean(values, 0).tolist(),
            scale=np.where(varies, np.nanstd(values, 0), 1).tolist(),
            targets=train.targets,
            classes=len(self.classes),
            origin=times[0],
            step=step,
            span=(times[-1] - times[0]) / step,
        )

    def summary(self) -> dict[str, Any]:
        """What `inspect` shows."""
        whole = self.splits["train"]
        gaps = np.diff(whole.times)
        targets = [self.columns[place] for place in whole.targets]
        return {
            "rows": len(whole.times),
            "columns": self.columns,
            "targets": [self.label_column] if self.label_column else targets,
            "classes": self.classes,
            "missing": int(np.isnan(whole.values).sum()),
            "mean_gap": float(gaps.mean()) if len(gaps) else None,
            "time_unit": self.time_style.unit,
            "means": {
                name: float(np.nanmean(x)) if not np.isnan(x).all() else None
                for name, x in zip(self.columns, whole.values.T, strict=True)
            },
            "splits": {name: {"windows": len(part)} for name, part in self.splits.items()},
            "span": self.span(),
            **asdict(self.reading),
            "warnings": self.notes.warnings,
            "guesses": self.notes.texts,
        }
