"""Answers as tables, in the user's own ids, names and dates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor

from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences
from python_models.forecasting.decoders import Forecast, chances, time_quantiles, type_shares
from python_models.forecasting.expectation import Expectation
from python_models.forecasting.futures import Futures

Cells: TypeAlias = Array | pd.Series


@dataclass(frozen=True)
class ColumnWriter:
    """Writes columns in the terms of some data: with its `original_dtypes`, or with names as text."""

    data: EventData
    original_dtypes: bool = True

    def ids(self, owners: Array) -> pd.Series:
        names = pd.Series([self.data.ids[n] for n in owners], dtype="str")
        source_dtypes = self.data.source_dtypes
        return source_dtypes.restore_ids(names) if source_dtypes and self.original_dtypes else names

    def types(self, types: Array) -> pd.Series:
        """A type that is not one of the run's, such as -1, is an empty cell."""
        names = pd.Series(np.array([*self.data.type_names, None], object)[types], dtype="str")
        source_dtypes = self.data.source_dtypes
        return (
            source_dtypes.restore_types(names) if source_dtypes and self.original_dtypes else names
        )

    def times(self, times: Array) -> pd.Series:
        written = pd.Series(self.data.time_style.write(times, on_ticks=self.data.tick is not None))
        source_dtypes = self.data.source_dtypes
        return (
            source_dtypes.restore_times(written)
            if source_dtypes and self.original_dtypes
            else written
        )

    def table(self, columns: Mapping[str, Cells], order: Array, roles: list[str]) -> pd.DataFrame:
        """Indexed by `order`. The columns of `roles` get the user's names, if those are free."""
        names = {role: self.data.columns.get(role, role) for role in roles}
        free_names = {role: name for role, name in names.items() if name not in columns}
        return pd.DataFrame(columns).rename(columns=free_names).set_axis(order)


_EVENT_ROLES = ["id", "time", "type", "amount"]


def samples_table(writer: ColumnWriter, histories: Sequences, futures: Futures) -> pd.DataFrame:
    """A row for each event of each future."""
    real = futures.real()
    row, sample, step = real.numpy().nonzero()
    owners = histories.owners[row]
    columns: dict[str, Cells] = {
        "id": writer.ids(owners),
        "sample": sample + 1,
        "step": step + 1,
        "time": writer.times(histories.last_stamps[row] + futures.times[real].numpy()),
        "type": writer.types(futures.types[real].numpy()),
    }
    if futures.amounts is not None:
        columns["amount"] = futures.amounts[real].numpy()
    return writer.table(columns, owners, _EVENT_ROLES)


def _mean_amounts(futures: Futures, amounts: Tensor, types: Tensor) -> Tensor:
    """[B, N]: of the futures whose n-th event has the forecast's type, or else of all that have one."""
    real = futures.real()
    alike = real & (futures.types == types[:, None])
    chosen = alike | (real & ~alike.any(1, keepdim=True))
    return (amounts * chosen).sum(1) / chosen.sum(1)


def forecast_table(
    writer: ColumnWriter,
    histories: Sequences,
    futures: Futures,
    forecast: Forecast,
    level: float,
    events: int | None,
) -> pd.DataFrame:
    """Step n's interval and type probabilities are of the futures that have an n-th event.

    With `events`, every sequence has that many rows. One that no future reaches is empty.
    The futures may be on a GPU, which then summarises them.
    """
    real = forecast.real().numpy()
    has_row = real if events is None else np.ones((len(histories), events), bool)
    row, step = has_row.nonzero()
    futures = futures.padded(has_row.shape[1])
    reached = real[row, step]
    last = histories.last_stamps[row]
    owners = histories.owners[row]

    def of_rows(values: Tensor) -> Array:
        return values.cpu().numpy()[row, step]

    low, high = time_quantiles(futures, (1 - level) / 2)
    columns: dict[str, Cells] = {
        "id": writer.ids(owners),
        "step": step + 1,
        "time": writer.times(np.where(reached, last + of_rows(forecast.times), np.nan)),
        "type": writer.types(np.where(reached, of_rows(forecast.types), -1)),
        "time_low": writer.times(last + of_rows(low)),
        "time_high": writer.times(last + of_rows(high)),
    }
    names = writer.data.type_names
    shares = of_rows(type_shares(futures, len(names)))
    columns |= {f"p({name})": column for name, column in zip(names, shares.T, strict=True)}
    columns["chance"] = of_rows(chances(futures))
    if futures.mean_amounts is not None:
        types = futures.types[:, 0].to("cpu", copy=True)
        types[row, step] = forecast.types[row, step]
        types = types.to(futures.types.device)
        columns["amount"] = of_rows(_mean_amounts(futures, futures.mean_amounts, types))
    return writer.table(columns, owners, _EVENT_ROLES)


def expectation_table(
    writer: ColumnWriter, histories: Sequences, expectation: Expectation, by_type: bool
) -> pd.DataFrame:
    """A row for each sequence, or `by_type` for each sequence and type."""
    row, group = np.ones(expectation.chance.shape, bool).nonzero()
    owners = histories.owners[row]
    count = expectation.counts
    amount = expectation.amount

    def flat(values: Tensor) -> Array:
        return values.numpy()[row, group]

    columns: dict[str, Cells] = {"id": writer.ids(owners)}
    if by_type:
        columns["type"] = writer.types(group)
    columns |= {
        "chance": flat(expectation.chance),
        "expected": flat(count.mean),
        "low": flat(count.low.long()),
        "high": flat(count.high.long()),
        "next_time": writer.times(histories.last_stamps[row] + flat(expectation.next_time)),
    }
    if amount is not None:
        columns |= {
            "amount": flat(amount.mean),
            "amount_low": flat(amount.low),
            "amount_high": flat(amount.high),
        }
    columns["alive"] = expectation.alive.numpy()[row]
    if expectation.value is not None:
        columns["value"] = flat(expectation.value)
    return writer.table(columns, owners, ["id", "type"])
