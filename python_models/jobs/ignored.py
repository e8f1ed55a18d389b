"""Warns of what a model is given, and makes no use of."""

from python_models import notes
from python_models.data.events.dataset import EventData
from python_models.events.base import EventModel, IntensityModel
from python_models.events.endings import without_doubtful_endings
from python_models.model import DataSet, Model
from python_models.settings import TrainingSettings
from python_models.training.fitters import needs_gradient_descent

OF_GRADIENT_DESCENT = [name for name in TrainingSettings.model_fields if name != "epochs"]


def warn_of_settings(name: str, model: Model) -> None:
    if needs_gradient_descent(model):
        return
    usual = model.Settings()
    given = [x for x in OF_GRADIENT_DESCENT if getattr(model.settings, x) != getattr(usual, x)]
    if given:
        notes.remark(
            f"{name} is not trained by gradient descent, and makes no use of {', '.join(given)}"
        )


def warn_of_silence(name: str, model: Model, data: DataSet) -> None:
    if not (isinstance(model, EventModel) and isinstance(data, EventData)):
        return
    if data.sequences.ends is not None and not model.heeds_silence:
        notes.warn(
            f"{name} ignores silence: no sequence ever ends, and each is forecast as if its last "
            "event had just happened. `model='hawkes-attention'` learns from silence"
        )
    if data.sequences.pauses is not None and not isinstance(model, IntensityModel):
        notes.warn(
            f"{name} has no intensity, so it takes the time that was not watched for silence, and "
            "may forecast events in it. `model='hawkes-attention'` leaves that time out"
        )


def _shows_endings(data: EventData) -> bool:
    return without_doubtful_endings(data, data.statistics()).ending_odds is not None


def warn_of_new_endings(name: str, model: Model, data: DataSet) -> None:
    """For a run that goes on to new data. Whether it can learn endings was settled at its first fit."""
    if not (isinstance(model, EventModel) and isinstance(data, EventData)):
        return
    could_have_ended = model.heeds_silence and model.settings.endings
    if could_have_ended and not model.can_end and _shows_endings(data):
        notes.warn(
            f"sequences end in this data, but did not in that of the {name} run that this fit goes "
            "on from. It cannot learn that now, and will expect too many events: fit afresh"
        )
