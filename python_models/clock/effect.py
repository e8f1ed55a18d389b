"""What a holiday or a covariate does to the pace."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from python_models.settings import Record

SLOWEST_PACE = 1e-3  # and no part of the pace is faster than its inverse


class Extent(NamedTuple):
    least: float
    greatest: float


class Effect(Record):
    """The pace is multiplied by exp(log_ratio * (value - usual))."""

    name: str
    log_ratio: float
    error: float | None = Field(ge=0)  # its standard error; None if the data cannot tell it
    usual: float = 0.0  # the value that changes nothing, and that a missing one counts as
    extent: Extent = Extent(0.0, 1.0)  # of its values in training
    is_kept: bool  # whether it gained clearly. If not, it is only reported


def log_paces(effects: Sequence[Effect], values: NDArray[np.float64]) -> NDArray[np.float64]:
    """From `values` [..., effects]."""
    usual = np.array([effect.usual for effect in effects])
    log_ratios = np.array([effect.log_ratio * effect.is_kept for effect in effects])
    return np.nan_to_num(values - usual) @ log_ratios


class Standardised(NamedTuple):
    """Covariates less their means, in units of twice their standard deviations."""

    values: NDArray[np.float64]  # [cells, covariates]; 0 where one is missing
    usual: NDArray[np.float64]
    units: NDArray[np.float64]  # infinite for one that never changes

    @classmethod
    def of(cls, values: NDArray[np.float64], weights: NDArray[np.float64]) -> "Standardised":
        known = np.ma.masked_invalid(values)
        usual = np.ma.filled(np.ma.average(known, 0, weights), 0)
        centred = (known - usual).filled(0)
        spreads = np.sqrt(np.average(centred**2, 0, weights))
        units = np.where(spreads > 1e-9 * np.abs(usual), 2 * spreads, np.inf)
        return cls(centred / units, usual, units)

    def extent(self, column: int) -> Extent:
        """In the covariate's own unit."""
        values = self.values[:, column]
        unit = self.units[column] if values.any() else 0
        usual = self.usual[column]
        return Extent(usual + unit * values.min(), usual + unit * values.max())

    def with_prior(self, spread: float) -> "Standardised":
        """So that a coefficient whose prior had this spread gets one of 1."""
        return Standardised(self.values * spread, self.usual, self.units / spread)


def as_paces(logs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Never 0, since a clock that stands still has no inverse."""
    limit = -math.log(SLOWEST_PACE)
    return np.exp(logs.clip(-limit, limit))
