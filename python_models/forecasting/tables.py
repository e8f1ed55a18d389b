"""Forecasts as tables, in the user's own ids, names and dates."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences
from python_models.forecasting.decoders import Forecast, type_shares
from python_models.forecasting.rollout import Futures
from tppkernels.ops import checks

OURS = ("step", "sample", "time_low", "time_high", "id", "time", "type")


def _frame(
    data: EventData,
    histories: Sequences,
    row: Array,
    counters: dict[str, Array],
    times: dict[str, Array],
    types: Array,
    more: dict[str, Any],
) -> pd.DataFrame:
    """Indexed by sequence, so that chunks can be put back in order."""
    last, owners = histories.times[histories.stops - 1][row], histories.owners[row]
    dates = {name: data.clock.write(last + x) for name, x in times.items()}
    named = {"time": dates.pop("time"), "type": np.array(data.type_names, object)[types]}
    frame = pd.DataFrame(
        {"id": [data.ids[n] for n in owners], **counters, **named, **dates, **more}
    )
    theirs = {role: name for role, name in data.columns.items() if name not in (*OURS, *more)}
    return frame.rename(columns=theirs).set_axis(owners)


def samples_table(data: EventData, histories: Sequences, futures: Futures) -> pd.DataFrame:
    real = checks.present(futures.lengths, futures.times.shape[2])
    row, sample, step = real.numpy().nonzero()
    counters = {"sample": sample + 1, "step": step + 1}
    return _frame(
        data,
        histories,
        row,
        counters,
        {"time": futures.times[real].numpy()},
        futures.types[real].numpy(),
        {},
    )


def forecast_table(
    data: EventData, histories: Sequences, futures: Futures, forecast: Forecast, level: float
) -> pd.DataFrame:
    """The interval and the type probabilities of step n are those of the futures' n-th events."""
    row, step = forecast.real().numpy().nonzero()
    extra = (0, max(forecast.times.shape[1] - futures.times.shape[2], 0))
    futures = futures._replace(
        times=torch.nn.functional.pad(futures.times, extra),
        types=torch.nn.functional.pad(futures.types, extra),
    )
    _, samples, events = futures.times.shape
    ordered = (
        futures.times.masked_fill(~checks.present(futures.lengths, events), np.inf)
        .sort(1)
        .values.numpy()
    )
    tail = int((1 - level) / 2 * samples)
    times = {
        "time": forecast.times.numpy()[row, step],
        "time_low": ordered[row, tail, step],
        "time_high": ordered[row, samples - 1 - tail, step],
    }
    shares = type_shares(futures, len(data.type_names)).numpy()[row, step]
    more = {f"p({name})": column for name, column in zip(data.type_names, shares.T, strict=True)}
    return _frame(
        data, histories, row, {"step": step + 1}, times, forecast.types.numpy()[row, step], more
    )
