"""METP's time steps, and the covariates at each."""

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
LONGEST_FILE_PERIOD = 1024  # in rows of the covariates
FILE_PERIOD_ROWS = 2**14  # in which that period is looked for
NUDGE = 1e-4  # of a step, so that rounding never moves a time that is at a step's start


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
        rows = zip(batch.owners.tolist(), times, strict=True)
        values = np.stack([batch.covariates.at(owner, row_times) for owner, row_times in rows])
        return np.nan_to_num((values - self.covariate_mean) / self.covariate_scale).clip(-50, 50)


def _require_few(steps: float) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"metp would need {steps:,.0f} time steps at once, past {MAX_STEPS:,}. Set a longer step."
        )


def _file_period(
    covariates: Covariates, owner: int, end: float, spacing: float, mean: Array, scale: Array
) -> float | None:
    """The dominant period of one sequence's covariates before `end`, in the data's unit."""
    times = end - spacing * np.arange(FILE_PERIOD_ROWS)[::-1]
    values = covariates.at(owner, times)
    values = values[~np.isnan(values).all(1)]
    amplitudes = spectrum([np.nan_to_num((values - mean) / scale)], LONGEST_FILE_PERIOD)
    return spacing * int(amplitudes.argmax()) if amplitudes.any() else None


def _usual_step(spacing: float, mean_gap: float) -> float:
    """The covariates' spacing, doubled or halved until a mean gap has 4 to 128 steps."""
    log_steps = math.log2(mean_gap / spacing)
    doublings = math.ceil(log_steps - 7) if log_steps > 7 else min(math.floor(log_steps - 2), 0)
    return spacing * 2.0**doublings


def _sampled_series(
    covariates: Covariates, owners: Array, first: Array, last: Array, step: float
) -> list[Array]:
    """The covariates [T, C] of up to 64 sequences, at every step from their first event to their last."""
    series = []
    for row in range(0, len(owners), len(owners) // 64 + 1):
        duration = last[row] - first[row]
        _require_few(duration / step)
        times = last[row] - step * np.arange(duration // step + 1)[::-1]
        series.append(covariates.at(owners[row], times))
    return series


def _mean_and_scale(series: list[Array]) -> tuple[Array, Array]:
    values = np.ma.masked_invalid(np.concatenate(series))
    # A constant column is all 0 in training, and the huge scale keeps it so afterwards.
    scale = np.where(values.ptp(0).filled(0) > 0, values.std(0).filled(1), 1e300)
    return values.mean(0).filled(0), scale


def measure(
    data: EventData, step: float | None, period: int | None, longest: int
) -> TimeStepStatistics:
    """All from the training split: nothing recorded after its last event is read."""
    plain = data.statistics()
    train = data.splits["train"]
    covariates = train.covariates
    train = train[np.flatnonzero(train.lengths > 1)]
    first = train.clock.to_real(train.times[train.starts])
    last = train.clock.to_real(train.times[train.stops - 1])
    latest_owner = train.owners[last.argmax()]

    spacing = plain.mean_gap / 4
    origin = float(first.min())
    if covariates is not None:
        recorded = covariates.times[covariates.groups[latest_owner]]
        recorded = recorded[np.isfinite(recorded) & (recorded <= last.max())]
        if len(recorded) > 1:
            spacing = float(np.median(np.diff(recorded)))
            origin = float(recorded[0])
    step = step or _usual_step(spacing, plain.mean_gap)

    mean = scale = amplitudes = np.zeros(0)
    repeat = None
    if covariates is not None:
        series = _sampled_series(covariates, train.owners, first, last, step)
        mean, scale = _mean_and_scale(series)
        amplitudes = spectrum([np.nan_to_num((x - mean) / scale) for x in series], longest)
        repeat = _file_period(covariates, latest_owner, last.max(), max(step, spacing), mean, scale)
    dominant_period = int(amplitudes.argmax()) if amplitudes.any() else min(8, longest)
    return TimeStepStatistics(
        **plain.model_dump(),
        step=step,
        origin=origin,
        period=period or dominant_period,
        file_period=period or (None if repeat is None else round(repeat / step)),
        spectrum=amplitudes.tolist(),
        covariate_mean=mean.tolist(),
        covariate_scale=scale.tolist(),
    )


GridStatistics = TimeStepStatistics  # its name in version 0.1
