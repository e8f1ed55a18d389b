"""A clock that runs with each sequence's age, as a machine wears out or a neuron answers a stimulus."""

import functools
import itertools
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

from python_models import devices
from python_models.settings import Record


class Ageing(Record):
    """The pace is constant on pieces of the time since a sequence's start. The last has no end."""

    knots: list[float] = Field(default=[0.0], min_length=1)  # where they begin, in the data's unit
    pace: list[Annotated[float, Field(gt=0)]] = Field(default=[1.0], min_length=1)

    @model_validator(mode="after")
    def _check_pieces(self) -> Self:
        rises = all(left < right for left, right in itertools.pairwise(self.knots))
        if len(self.knots) != len(self.pace) or not rises:
            raise ValueError("ageing needs rising knots, and a pace for each")
        return self

    @property
    def flat(self) -> bool:
        return len(self.pace) == 1

    @functools.cached_property
    def _model_knots(self) -> list[float]:
        return [0.0, *np.cumsum(np.diff(self.knots) * self.pace[:-1]).tolist()]

    def _pieces(self, knots: list[float], ages: Tensor) -> Tensor:
        """An age on a knot is in the piece that it ends, like the wait for an event at that age."""
        return torch.bucketize(ages.contiguous(), _table(knots, ages)[1:])

    def to_model(self, ages: Tensor) -> Tensor:
        piece = self._pieces(self.knots, ages)
        within = (ages - _table(self.knots, ages)[piece]) * _table(self.pace, ages)[piece]
        return _table(self._model_knots, ages)[piece] + within

    def to_real(self, ages: Tensor) -> Tensor:
        piece = self._pieces(self._model_knots, ages)
        within = (ages - _table(self._model_knots, ages)[piece]) / _table(self.pace, ages)[piece]
        return _table(self.knots, ages)[piece] + within

    def log_pace(self, ages: Tensor) -> Tensor:
        """At real ages."""
        return _table(self.pace, ages)[self._pieces(self.knots, ages)].log()


def _table(values: list[float], like: Tensor) -> Tensor:
    return devices.constant(tuple(values), torch.float64, like.device)


NO_AGEING = Ageing()
