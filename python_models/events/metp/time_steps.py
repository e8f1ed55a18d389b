"""METP's grid of time steps, and the covariates on it."""

import math

import numpy as np
from pydantic import Field

from python_models.data.covariates import Covariates
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, EventBatch
from python_models.data.statistics import EventStatistics
from python_models.errors import InputError
from python_models.events.metp.lags import spectrum

MAX_STEPS = 2**22  # of one batch
LONGEST_FILE_PERIOD, FILE_PERIOD_ROWS = 1024, 2**14  # in rows of the covariates
NUDGE = 1e-4  # of a step, so that rounding never moves a time that is on the grid


class TimeStepStatistics(EventStatistics):
    """Step n starts at origin + n step, and knows the covariates recorded until then."""

    step: float = Field(gt=0)
    origin: float
    period: int = Field(ge=1)  # in steps
    # The steps that repeat past the file's end, which may be more than the lag attention spans.
    file_period: int | None = Field(None, ge=1)
    spectrum: list[float]  # by period
    covariate_mean: list[float]
    covariate_scale: list[float]

    def index(self, times: Array) -> Array:
        return np.floor((times - self.origin) / self.step + NUDGE)

    def last_known(self, batch: EventBatch) -> Array:
        """[B]: the last step whose covariates the file has, which may be inf."""
        if batch.covariates is None or batch.owners is None:
            return np.full(len(batch), np.inf)
        groups = batch.covariates.groups[batch.owners.cpu().numpy()]
        return self.index(batch.covariates.known_until[groups])

    def covariates(self, batch: EventBatch, first: Array, steps: int, period: int) -> Array:
        """[B, steps, C] from each row's step `first`, standardised.

        Past the file's end, its last `period` steps repeat. Other unknown values are the mean.
        """
        _require_few(len(first) * steps)
        if batch.covariates is None or batch.owners is None:
            return np.zeros((len(first), steps, len(self.covariate_mean)))
        wanted = first[:, None] + np.arange(steps)
        known = np.minimum(self.last_known(batch)[:, None], wanted)
        read = known - (known - wanted) % period
        times = self.origin + (read + NUDGE) * self.step
        values = np.stack(
            [batch.covariates.at(*row) for row in zip(batch.owners.tolist(), times, strict=True)]
        )
        return np.nan_to_num((values - self.covariate_mean) / self.covariate_scale).clip(-50, 50)


def _require_few(steps: float) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"metp would need {steps:,.0f} time steps at once, past {MAX_STEPS:,}. Set a longer step."
        )


def _file_period(
    outside: Covariates, owner: int, end: float, spacing: float, mean: Array, scale: Array
) -> float | None:
    """The dominant period of one sequence's covariates before `end`, in the data's unit."""
    times = end - spacing * np.arange(FILE_PERIOD_ROWS)[::-1]
    values = outside.at(owner, times)
    values = values[~np.isnan(values).all(1)]
    amplitudes = spectrum([np.nan_to_num((values - mean) / scale)], LONGEST_FILE_PERIOD)
    return spacing * int(amplitudes.argmax()) if amplitudes.any() else None


def measure(
    data: EventData, step: float | None, period: int | None, longest: int
) -> TimeStepStatistics:
    """All from the training split: nothing recorded after its last event is read."""
    plain, train = data.statistics(), data.splits["train"]
    train, outside = train[np.flatnonzero(train.lengths > 1)], train.covariates
    first, last = train.calendar.to_real(train.times[[train.starts, train.stops - 1]])
    spacing, origin = plain.mean_gap / 4, float(first.min())
    if outside is not None:
        known = outside.times[outside.groups[train.owners[last.argmax()]]]
        known = known[np.isfinite(known) & (known <= last.max())]
        if len(known) > 1:
            spacing, origin = float(np.median(np.diff(known))), float(known[0])
    # The covariates' own spacing, doubled or halved until a mean gap has 4 to 128 steps.
    per_gap = math.log2(plain.mean_gap / spacing)
    step = step or spacing * 2.0 ** (
        math.ceil(per_gap - 7) if per_gap > 7 else min(math.floor(per_gap - 2), 0)
    )
    mean, scale, amplitudes = np.zeros(0), np.zeros(0), np.zeros(0)
    repeat = None
    if outside is not None:
        series = []
        for row in range(0, len(train), len(train) // 64 + 1):
            _require_few((last[row] - first[row]) / step)
            times = last[row] - step * np.arange((last[row] - first[row]) // step + 1)[::-1]
            series.append(outside.at(train.owners[row], times))
        values = np.ma.masked_invalid(np.concatenate(series))
        # A constant column is all 0 in training, and the huge scale keeps it so afterwards.
        mean = values.mean(0).filled(0)
        scale = np.where(values.ptp(0).filled(0) > 0, values.std(0).filled(1), 1e300)
        amplitudes = spectrum([np.nan_to_num((x - mean) / scale) for x in series], longest)
        owner = train.owners[last.argmax()]
        repeat = _file_period(outside, owner, last.max(), max(step, spacing), mean, scale)
    return TimeStepStatistics(
        **plain.model_dump(),
        step=step,
        origin=origin,
        period=period or (int(amplitudes.argmax()) if amplitudes.any() else min(8, longest)),
        file_period=period or (None if repeat is None else round(repeat / step)),
        spectrum=amplitudes.tolist(),
        covariate_mean=mean.tolist(),
        covariate_scale=scale.tolist(),
    )


GridStatistics = TimeStepStatistics  # its name in version 0.1
