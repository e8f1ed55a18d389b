"""Forecasts as tables, in the user's own ids, names and dates."""

from typing import Any

import numpy as np
import pandas as pd

from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences
from python_models.forecasting.decoders import (
    Forecast,
    chances,
    padded,
    time_quantiles,
    type_shares,
)
from python_models.forecasting.futures import Futures

OURS = ("step", "sample", "time_low", "time_high", "chance", "id", "time", "type")


def _frame(
    data: EventData,
    histories: Sequences,
    row: Array,
    counters: dict[str, Array],
    times: dict[str, Array],
    types: Array,
    more: dict[str, Any],
) -> pd.DataFrame:
    """Indexed by sequence, so that chunks can be put back in order. Type -1 is an empty cell."""
    last, owners = histories.as_stamped[histories.stops - 1][row], histories.owners[row]
    dates = {
        name: data.clock.write(last + x, on_ticks=data.tick is not None)
        for name, x in times.items()
    }
    named = {"time": dates.pop("time"), "type": np.array([*data.type_names, None], object)[types]}
    frame = pd.DataFrame(
        {"id": [data.ids[n] for n in owners], **counters, **named, **dates, **more}
    )
    theirs = {role: name for role, name in data.columns.items() if name not in (*OURS, *more)}
    return frame.rename(columns=theirs).set_axis(owners)


def samples_table(data: EventData, histories: Sequences, futures: Futures) -> pd.DataFrame:
    real = futures.real()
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
    data: EventData,
    histories: Sequences,
    futures: Futures,
    forecast: Forecast,
    level: float,
    events: int | None,
) -> pd.DataFrame:
    """Step n's interval and type probabilities are of the futures that have an n-th event.

    With `events`, every sequence has that many rows. One that no future reaches is empty.
    """
    rows = forecast.real().numpy() if events is None else np.ones((len(histories), events), bool)
    row, step = rows.nonzero()
    futures = padded(futures, rows.shape[1])
    reached = forecast.real().numpy()[row, step]
    low, high = time_quantiles(futures, (1 - level) / 2)
    times = {
        "time": np.where(reached, forecast.times.numpy()[row, step], np.nan),
        "time_low": low.numpy()[row, step],
        "time_high": high.numpy()[row, step],
    }
    types = np.where(reached, forecast.types.numpy()[row, step], -1)
    shares = type_shares(futures, len(data.type_names)).numpy()[row, step]
    more = {f"p({name})": column for name, column in zip(data.type_names, shares.T, strict=True)}
    more["chance"] = chances(futures).numpy()[row, step]
    return _frame(data, histories, row, {"step": step + 1}, times, types, more)
