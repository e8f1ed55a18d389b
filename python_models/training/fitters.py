"""Chooses what fits a model."""

from python_models.data.events.dataset import EventData
from python_models.events.baselines.hawkes import Hawkes
from python_models.model import DataSet, Model
from python_models.training.abilities import CorrectsALaw
from python_models.training.direct import DirectFit
from python_models.training.maximiser import Maximiser
from python_models.training.shrinking import ShrinkingTrainer
from python_models.training.trainer import Trainer


def _has_no_parameters(model: Model) -> bool:
    return next(model.parameters(), None) is None


def needs_gradient_descent(model: Model) -> bool:
    is_classical_hawkes = isinstance(model, Hawkes) and model.is_classical
    return not (is_classical_hawkes or _has_no_parameters(model))


def fitter_for(model: Model, seed: int, data: DataSet) -> Trainer | DirectFit:
    if _has_no_parameters(model):
        return DirectFit(model)
    if isinstance(model, Hawkes) and model.is_classical:
        assert isinstance(data, EventData)
        return Maximiser(model, data.splits["train"], data.splits["valid"])
    if isinstance(model, CorrectsALaw) and model.correction != "on":
        return ShrinkingTrainer(model, seed)
    return Trainer(model, seed)
