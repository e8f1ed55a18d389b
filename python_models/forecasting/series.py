"""The rows that follow a series, in the user's own units."""

import numpy as np
import pandas as pd
import torch

from python_models.data.originals import times_like
from python_models.data.series.dataset import SeriesBatch, SeriesData
from python_models.data.series.dates_ahead import following
from python_models.errors import InputError
from python_models.series.base import SeriesModel


@torch.no_grad()
def forecast_table(
    model: SeriesModel, data: SeriesData, rows: int | None, own_dtypes: bool = False
) -> pd.DataFrame:
    s, whole = model.statistics, data.splits["train"]
    if len(whole.times) < s.lookback:
        raise InputError(
            f"the run looks back {s.lookback} rows, but the data has {len(whole.times)}"
        )
    if rows is not None and rows > s.horizon:
        raise InputError(f"`events={rows}`: the run was fitted for a horizon of {s.horizon}")
    times = following(whole.times, data.clock, s.step, s.horizon)
    parts = whole.values[-s.lookback :], whole.times[-s.lookback :], np.zeros(0), times
    out = model(SeriesBatch(*(torch.tensor(x)[None] for x in parts)).to(model.device))[0]
    stamps = pd.Series(data.clock.write(times, on_ticks=data.clock.is_dated))
    if not data.clock.is_dated and all(x.is_integer() and abs(x) < 2**53 for x in times):
        stamps = stamps if own_dtypes and data.last_time is not None else stamps.astype("int64")
    stamps = times_like(stamps, data.last_time) if own_dtypes else stamps
    if s.classes:
        shares = {
            f"p({name})": [p] for name, p in zip(data.classes, out.softmax(0).tolist(), strict=True)
        }
        return pd.DataFrame(
            {
                data.time_column: stamps.array[-1:],
                str(data.label_column): data.classes[out.argmax()],
                **shares,
            }
        )
    values = (out * model.scale[s.targets] + model.mean[s.targets]).T.cpu().numpy()
    columns = {data.columns[c]: x for c, x in zip(s.targets, values, strict=True)}
    return pd.DataFrame({data.time_column: stamps, **columns}).iloc[:rows]
