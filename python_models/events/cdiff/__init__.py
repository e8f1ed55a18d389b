"""CDiff: the model, and the mathematics of its two diffusions."""

from python_models.events.cdiff.model import CDiff, CDiffSettings, Denoiser

__all__ = ["CDiff", "CDiffSettings", "Denoiser"]
