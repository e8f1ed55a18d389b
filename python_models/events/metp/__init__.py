"""METP: the model, its time steps, its attention over lags, and its law."""

from python_models.events.metp.model import METP, METPSettings, Outside

__all__ = ["METP", "METPSettings", "Outside"]
