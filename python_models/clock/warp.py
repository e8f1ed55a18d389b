"""A clock that runs at a pace which is a step function of another clock's time."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from python_models.clock.steps import Steps
from python_models.data.arrays import Places, Times
from tppkernels.ops.runtime import deferred


class _Finder(NamedTuple):
    """Finds the step that holds a time. With groups, it searches by whole numbers, which is exact."""

    distinct: Tensor  # the finite starts of all groups, in order
    keys: Tensor  # of each step: from its group, and the rank of its start

    @classmethod
    def of(cls, groups: Places, starts: Times, device: torch.device) -> "_Finder":
        distinct = np.unique(starts[np.isfinite(starts)])
        keys = groups * (len(distinct) + 1) + np.searchsorted(distinct, starts, side="right")
        return cls(torch.tensor(distinct, device=device), torch.tensor(keys, device=device))

    def __call__(self, times: Tensor, groups: Tensor | int) -> Tensor:
        ranks = torch.bucketize(times.double().contiguous(), self.distinct, right=True)
        keys = groups * (len(self.distinct) + 1) + ranks
        return torch.bucketize(keys, self.keys, right=True) - 1


class _Tables(NamedTuple):
    """A warp on one device. Each step has an anchor: a time in it, on both clocks."""

    paces: Tensor
    anchors: Tensor
    warped_anchors: Tensor
    find: _Finder
    find_warped: _Finder
    group_of_owner: Tensor | None


def _anchors(steps: Steps) -> tuple[Times, Times]:
    """Before and after warping. The two clocks agree at each group's first change of pace."""
    is_first = np.isneginf(steps.starts)
    next_starts = np.nan_to_num(np.append(steps.starts[1:], 0), neginf=0)
    anchors = np.where(is_first, next_starts, steps.starts)
    lengths = np.where(is_first, 0, np.diff(anchors, prepend=0) * np.roll(steps.values, 1))
    elapsed = lengths.cumsum()
    return anchors, (anchors - elapsed)[is_first][steps.groups] + elapsed


class Warp:
    """The integral of the pace. Each method leaves infinities and NaNs as they are.

    With `group_of_owner`, sequences have paces of their own, and `owners` says whose the times are.
    """

    def __init__(self, paces: Steps, group_of_owner: Places | None = None) -> None:
        self.paces = paces
        self.group_of_owner = group_of_owner
        self._by_device: dict[torch.device, _Tables] = {}

    @torch.inference_mode(False)
    def _new_tables(self, device: torch.device) -> _Tables:
        steps = self.paces
        anchors, warped_anchors = _anchors(steps)
        warped_starts = np.where(np.isneginf(steps.starts), -np.inf, warped_anchors)
        groups = self.group_of_owner
        return _Tables(
            paces=torch.tensor(steps.values, device=device),
            anchors=torch.tensor(anchors, device=device),
            warped_anchors=torch.tensor(warped_anchors, device=device),
            find=_Finder.of(steps.groups, steps.starts, device),
            find_warped=_Finder.of(steps.groups, warped_starts, device),
            group_of_owner=None if groups is None else torch.tensor(groups, device=device),
        )

    def _tables(self, times: Tensor, owners: Tensor | None) -> tuple[_Tables, Tensor | int]:
        """On the device of the times, and the group of each time."""
        device = times.device
        if device not in self._by_device:
            self._by_device[device] = self._new_tables(device)
        tables = self._by_device[device]
        deferred.keep_for_graphs(tables, device)
        return tables, 0 if tables.group_of_owner is None else tables.group_of_owner[owners]

    def forward(
        self, times: Tensor, owners: Tensor | None = None, held_from: Tensor | None = None
    ) -> Tensor:
        """From the warped times `held_from` on, the pace stays as it is."""
        tables, groups = self._tables(times, owners)
        step = tables.find(times, groups)
        if held_from is not None:
            step = step.minimum(tables.find_warped(held_from, groups))
        return tables.warped_anchors[step] + (times - tables.anchors[step]) * tables.paces[step]

    def backward(
        self, warped: Tensor, owners: Tensor | None = None, held_from: Tensor | None = None
    ) -> Tensor:
        """The inverse of `forward`."""
        tables, groups = self._tables(warped, owners)
        step = tables.find_warped(warped, groups)
        if held_from is not None:
            step = step.minimum(tables.find_warped(held_from, groups))
        return tables.anchors[step] + (warped - tables.warped_anchors[step]) / tables.paces[step]

    def log_pace(self, times: Tensor, owners: Tensor | None = None) -> Tensor:
        """At times before warping."""
        tables, groups = self._tables(times, owners)
        return tables.paces[tables.find(times, groups)].log()
