"""Fits the classical Hawkes process to its maximum likelihood."""

from typing import NamedTuple

import numpy as np
import torch

from python_models.data.sequences import Sequences
from python_models.errors import InputError, notify
from python_models.events.baselines.hawkes import search
from python_models.events.baselines.hawkes.model import LOG_DECAYS, LOG_ZERO, Hawkes, StandardErrors
from python_models.events.baselines.hawkes.objective import Objective, Point
from python_models.events.baselines.hawkes.search import Reached
from python_models.events.baselines.hawkes.uncertainty import standard_errors
from python_models.events.parts.ending import SLOPES
from python_models.training import memory, processes
from python_models.training.direct import DirectFit
from python_models.training.examples import Examples

BYTES_PER_PAIR = 400  # for each pair of types; the optimiser takes most of them
SETTLED = 0.01  # in log-likelihood: the gain of a round after which no other is needed


class Round(NamedTuple):
    reached: Reached
    is_top: bool  # it reached the top of a peak
    is_final: bool  # no other round would find a higher peak


def _fixed_decay(model: Hawkes) -> float | None:
    """The setting `decay` in model time, or None if the decays are to be fitted."""
    decay = model.settings.decay
    unit = model.statistics.mean_gap
    if decay is None:
        return None
    least, most = np.exp(LOG_DECAYS) / unit
    if not least <= decay <= most:
        raise InputError(
            f"setting decay={decay}: this data needs one from {least:.3g} to {most:.3g}"
        )
    return decay * unit


class Maximiser(DirectFit):
    """A round runs the optimiser over the whole training sequences, and most logs need one or two.

    Each round starts from the stored weights alone, so a resumed run equals an unbroken one.
    Every process of a group does all the work.
    """

    model: Hawkes

    def __init__(self, model: Hawkes, train: Sequences, valid: Sequences) -> None:
        statistics = model.statistics
        size = BYTES_PER_PAIR * statistics.num_types**2
        memory.require(size, "the fit", "Merge rare types, or use another `model`.")
        super().__init__(model)
        self.valid = valid
        self.count = train.count
        decay = _fixed_decay(model)
        self.objective = Objective(train, statistics, model.can_end, decay, model.device)

    def _point(self) -> Point:
        """The model's weights as a point of the objective. `store_in_model` goes the other way."""
        weights = {name: x.cpu().double().numpy() for name, x in self.best.items()}
        point = self.objective.filled(0)
        point.base[:] = np.exp(weights["log_base"])
        point.log_decay[:] = weights["log_decay"].clip(*LOG_DECAYS)
        log_branching = weights["log_branching"]
        branching = np.where(log_branching > LOG_ZERO, np.exp(log_branching), 0)
        point.children[:] = branching / self.objective.stretch(point.log_decay)
        if self.model.can_end:
            point.ending[:] = np.append(weights["ending.by_kind"], weights["ending.slopes"])
        low, high = self.objective.bounds()
        # Rounding to float32 may have moved a parameter off its bound, so put it back.
        for bound in (low.vector, high.vector):
            is_on_bound = np.isclose(point.vector, bound, rtol=1e-5, atol=0)
            np.copyto(point.vector, bound, where=is_on_bound)
        return point

    def store_in_model(self, point: Point, errors: StandardErrors | None = None) -> None:
        errors = errors or StandardErrors.unknown(self.objective.num_types)
        branching = torch.from_numpy(self.objective.branching(point))
        weights = {
            "log_base": torch.from_numpy(point.base).log(),
            "log_branching": branching.log().clamp(min=LOG_ZERO),
            "log_decay": torch.from_numpy(point.log_decay),
        }
        if self.model.can_end:
            weights["ending.by_kind"] = torch.from_numpy(point.ending[:-SLOPES])
            weights["ending.slopes"] = torch.from_numpy(point.ending[-SLOPES:])
        self.model.load_state_dict(weights | errors._asdict())

    def climb(self, epoch: int) -> Round:
        start = Reached.at(self.objective, self._point())
        # Which decays are best depends on the odds of ending, and on nothing else that moves.
        needs_decays = epoch == 0 or self.model.can_end or self.model.standard_errors is None
        climb_from = search.with_best_decays(self.objective, start) if needs_decays else start
        reached, is_top = search.climb_to_top(self.objective, climb_from)
        gain = reached.value.total - start.value.total
        is_settled = gain < SETTLED or not self.model.can_end
        return Round(reached, is_top, is_final=is_top and is_settled)

    def round(self, number: int, train: Examples) -> float:
        reached, is_top, is_final = self.climb(number)
        is_last = is_final or number + 1 >= self.model.settings.epochs
        if is_last and not is_top and processes.rank() == 0:
            notify(
                "hawkes stopped short of its maximum, and has no standard errors. Raise `epochs`."
            )
        errors = standard_errors(self.objective, reached) if is_last and is_top else None
        self.store_in_model(reached.point, errors)
        self.record.finished = is_last
        return -reached.value.total / self.count

    def _validation_loss(self, valid: Examples) -> float:
        """On windows that are cut anew, since the model's context follows its decays."""
        return super()._validation_loss(self.model.examples(self.valid))
