"""Lets a model be written once, for training and for cached roll-outs alike.

A model sees events [B, N] through a scope. In `Whole`, N runs along each sequence. In `Branches`,
N runs over S futures of each history, one new event at a time. Whatever looks back in time goes
through the scope, which keeps the state.
"""

from python_models.events.scope.background import Background
from python_models.events.scope.base import Scope
from python_models.events.scope.branches import Branches
from python_models.events.scope.whole import Whole

__all__ = ["Background", "Branches", "Scope", "Whole"]
