"""Guesses whether a CPU would finish a job before a GPU has compiled the kernels for it."""

from typing import NamedTuple

from python_models.model import Model
from python_models.registry import DEFAULT_MODEL, model_class

# From docs/speed.md: the default model on Taxi, on two cores.
TRAINED_EVENT_SECONDS = 15e-6
DRAWN_EVENT_SECONDS = 4.3e-6
MEASURED_WEIGHTS = 36_000

KERNEL_SECONDS = 2  # Triton takes 1 to 3 s for each
FIT_KERNELS = 7
FORECAST_KERNELS = 3


class SmallJob(NamedTuple):
    name: str
    cpu_seconds: float
    compile_seconds: float

    @property
    def note(self) -> str:
        return (
            f"this {self.name} is small: a CPU would need about {max(self.cpu_seconds, 1):.0f} s, "
            f"and compiling its GPU kernels takes about {self.compile_seconds:.0f} s. Unless more "
            "jobs follow, `device='cpu'` is faster"
        )


def of_fit(model: Model, events: int) -> SmallJob | None:
    """`events` are those that an epoch scores."""
    seconds = events * model.settings.epochs * TRAINED_EVENT_SECONDS
    return _if_small("fit", model, seconds, FIT_KERNELS)


def of_forecast(model: Model, events: int) -> SmallJob | None:
    """`events` are those of all futures."""
    return _if_small("forecast", model, events * DRAWN_EVENT_SECONDS, FORECAST_KERNELS)


def _if_small(name: str, model: Model, measured_seconds: float, kernels: int) -> SmallJob | None:
    if type(model) is not model_class(DEFAULT_MODEL):  # the figures say nothing of other models
        return None
    size = sum(weights.numel() for weights in model.parameters()) / MEASURED_WEIGHTS
    job = SmallJob(name, measured_seconds * max(size, 1), kernels * KERNEL_SECONDS)
    return job if job.cpu_seconds < job.compile_seconds else None
