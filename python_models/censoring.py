"""The likelihood of a wait that may be cut short, in a sequence that may have ended.

In survival analysis, that is a right-censored, left-truncated time under a mixture cure model.
A `hazard` is the integral of the rate over a wait, if the sequence goes on. `log_odds` are those
of its having ended at the event before the wait, or None if sequences never end.
"""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Values = TypeVar("Values", Tensor, np.ndarray)


def log_silence(hazard: Tensor, log_odds: Tensor | None) -> Tensor:
    """The log chance of no event over this hazard, less that of the sequence going on."""
    return -hazard if log_odds is None else torch.logaddexp(log_odds, -hazard)


def kinds_of_ending(types: Values, repeats: Values) -> Values:
    """Each has odds of its own: `2 * type` for a sequence's first event, and one more for a later."""
    return 2 * types + (repeats > 0)


def log_odds_after_silence(hazard: Values, log_odds: Values) -> Values:
    """That the sequence has ended, given no event over this hazard."""
    return log_odds + hazard


def log_likelihood(
    came: Tensor,
    log_rate: Tensor,
    hazard: Tensor,
    hazard_before_entry: Tensor | None,
    log_odds: Tensor | None,
) -> Tensor:
    """Of waits that ended in an event at `log_rate` where one `came`, and else in silence.

    Each is given that no event came before its entry. With None, all were watched from their start.
    """
    terms = torch.where(came, log_rate - hazard, log_silence(hazard, log_odds))
    if hazard_before_entry is None:
        if log_odds is None:
            return terms
        hazard_before_entry = torch.zeros_like(hazard)
    return terms - log_silence(hazard_before_entry, log_odds)
