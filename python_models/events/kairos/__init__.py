"""Kairos: the model, and its tokens."""

from python_models.events.kairos.model import Kairos, KairosSettings

__all__ = ["Kairos", "KairosSettings"]
