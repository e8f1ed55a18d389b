"""Tells in a few microseconds whether some modules have changed."""

import itertools
import operator

from torch import nn

from tppkernels.ops.runtime import native


class Snapshot:
    """Of the modules' attributes, hooks and parts, and of the values of their weights."""

    def __init__(self, modules: list[nn.Module]) -> None:
        parts = [part for module in modules for part in module.modules()]
        self._live_views = [
            attributes.values()
            for part in parts
            for attributes in (
                vars(part),
                part._modules,
                part._parameters,
                part._buffers,
                part._forward_hooks,
                part._forward_pre_hooks,
            )
        ]
        self._attributes = self._attributes_now()
        self._weights = [x for module in modules for x in (*module.parameters(), *module.buffers())]
        self._copies = [native.dense_floats(x.detach().clone()) for x in self._weights]

    def _attributes_now(self) -> list[object]:
        return list(itertools.chain.from_iterable(self._live_views))

    def is_current(self) -> bool:
        """Never, unless all the weights are contiguous float32."""
        now = self._attributes_now()
        return (
            len(now) == len(self._attributes)
            and all(map(operator.is_, now, self._attributes))
            and native.cpu().hold_same_floats(self._weights, self._copies)
        )
