"""Traits: a sequence's constant features as plain numbers, for the simple laws."""

import torch
from torch import Tensor

from python_models.data.statistics import EventStatistics


def count_traits(statistics: EventStatistics) -> int:
    return sum(statistics.text_features.get(column, 1) for column in statistics.constant_features)


def traits_of(statistics: EventStatistics, features: Tensor | None, like: Tensor) -> Tensor:
    """[..., F] -> [..., Z] float64: a standardised number, or a 1 for a text's level. Missing is 0.

    `like` has the shape [...].
    """
    if features is None or not statistics.constant_features:
        return like.new_zeros(*like.shape, count_traits(statistics), dtype=torch.float64)
    parts = []
    for column in statistics.constant_features:
        values = features[..., column, None].double()
        if levels := statistics.text_features.get(column):
            parts.append((values == torch.arange(levels, device=values.device)).double())
        else:
            centred = values - statistics.feature_mean[column]
            parts.append(torch.asinh(centred / statistics.feature_scale[column]).nan_to_num())
    return torch.cat(parts, -1)
