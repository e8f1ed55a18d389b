"""Catches a user's model that looks back at earlier events without its scope.

Such a model trains and scores well, but in a roll-out it sees other futures where it expects its past.
"""

import torch

from python_models import notes
from python_models.data.sequences import Sequences
from python_models.events.base import EventModel, IntensityModel
from python_models.events.drawing import encode
from python_models.events.scope import Branches

EVENTS = 8  # of one history
FUTURES = 2
GAPS = (0.1, 1.0)  # where the rates are compared, in mean gaps
TOLERANCE = 0.01  # as a share of the largest rate


@torch.no_grad()
def rolls_out_as_trained(model: IntensityModel, histories: Sequences) -> bool:
    """Whether a roll-out begins with the rates that training gives after the same events."""
    longest = int(histories.lengths.argmax())
    batch = histories[longest : longest + 1].last(EVENTS).batch().to(model.device)
    gaps = torch.tensor(GAPS, device=model.device)
    in_training = model.law(model.scope(batch)).rates(gaps.expand(*batch.times.shape, -1))[:, -1:]
    branches = Branches(encode(model, batch), FUTURES, steps=1)
    in_roll_out = model.law(branches).rates(gaps.expand(1, FUTURES, -1))
    return bool((in_roll_out - in_training).abs().max() <= TOLERANCE * in_training.max())


def warn_if_scope_is_bypassed(model: EventModel, histories: Sequences) -> None:
    """The package's own models are tested for this, so they are spared the time."""
    kind = type(model)
    is_built_in = kind.__module__.startswith("python_models.")
    if is_built_in or not isinstance(model, IntensityModel) or not len(histories):
        return
    has_custom_roll_out = type(model).generate is not IntensityModel.generate
    if has_custom_roll_out or rolls_out_as_trained(model, histories):
        return
    notes.warn(
        f"{kind.__name__} gives other rates in a forecast than in training, so its forecasts are "
        "wrong. Whatever looks back at earlier events must go through the scope."
    )
