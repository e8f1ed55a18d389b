"""The classical Hawkes process: the model, its maximum-likelihood fit, and its parameters."""

from python_models.events.baselines.hawkes.model import Hawkes, HawkesSettings

__all__ = ["Hawkes", "HawkesSettings"]
