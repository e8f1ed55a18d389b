"""The rows that follow a series, in the user's own units."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from python_models.data.sequences import Array
from python_models.data.series.dataset import SeriesBatch, SeriesData
from python_models.data.series.dates_ahead import following
from python_models.data.source_dtypes import times_like
from python_models.errors import InputError
from python_models.series.base import SeriesModel


def _time_column(data: SeriesData, times: Array, original_dtypes: bool) -> pd.Series:
    """In the dtype of the user's times if that is wanted and known; else whole numbers are int64."""
    stamps = pd.Series(data.time_style.write(times, on_ticks=data.time_style.is_dated))
    are_whole = not data.time_style.is_dated and all(
        x.is_integer() and abs(x) < 2**53 for x in times
    )
    restores_dtype = original_dtypes and data.last_time is not None
    if are_whole and not restores_dtype:
        stamps = stamps.astype("int64")
    return times_like(stamps, data.last_time) if original_dtypes else stamps


def _class_table(data: SeriesData, stamps: pd.Series, logits: Tensor) -> pd.DataFrame:
    """One row, at the end of the horizon: the likeliest class, and the chance of each."""
    columns = {
        data.time_column: stamps.array[-1:],
        str(data.label_column): data.classes[logits.argmax()],
    }
    for name, chance in zip(data.classes, logits.softmax(0).tolist(), strict=True):
        columns[f"p({name})"] = [chance]
    return pd.DataFrame(columns)


@torch.no_grad()
def forecast_table(
    model: SeriesModel, data: SeriesData, rows: int | None, original_dtypes: bool = False
) -> pd.DataFrame:
    """The next `rows` rows of the targets, or the whole horizon; or else the coming class."""
    statistics = model.statistics
    lookback = statistics.lookback
    horizon = statistics.horizon
    series = data.splits["train"]  # every split holds all rows, and differs in its windows
    if len(series.times) < lookback:
        raise InputError(
            f"the run looks back {lookback} rows, but the data has {len(series.times)}"
        )
    if rows is not None and rows > horizon:
        raise InputError(f"`events={rows}`: the run was fitted for a horizon of {horizon}")

    times = following(series.times, data.time_style, statistics.step, horizon)
    batch = SeriesBatch(
        past=torch.tensor(series.values[-lookback:])[None],
        past_times=torch.tensor(series.times[-lookback:])[None],
        future=torch.tensor(np.zeros(0))[None],
        future_times=torch.tensor(times)[None],
    )
    output = model(batch.to(model.device))[0]
    stamps = _time_column(data, times, original_dtypes)
    if statistics.classes:
        return _class_table(data, stamps, output)

    targets = statistics.targets
    by_target = (output * model.scale[targets] + model.mean[targets]).T.cpu().numpy()
    columns = {
        data.columns[target]: values for target, values in zip(targets, by_target, strict=True)
    }
    return pd.DataFrame({data.time_column: stamps, **columns}).iloc[:rows]
