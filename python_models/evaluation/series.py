"""Series scores, on standardised values, with last-value and ridge predictors beside them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from python_models.data.series.dataset import SeriesBatch, SeriesData, Windows
from python_models.errors import InputError
from python_models.series.base import SeriesModel, solve_ridge
from python_models.training import processes

Predictor = Callable[[SeriesBatch, Windows], Tensor]
RIDGE_INPUTS = 2048  # the newest values that the ridge classifier sees


def _regressors(model: SeriesModel, train: Windows) -> dict[str, Predictor]:
    targets, weights = model.statistics.targets, model.ridge(train)

    def last_value(batch: SeriesBatch, _: Windows) -> Tensor:
        window = model.window(batch)
        newest = window.present.cumsum(1).argmax(1, keepdim=True)
        return (window.values.gather(1, newest) + window.level)[..., targets]

    def ridge(batch: SeriesBatch, _: Windows) -> Tensor:
        window = model.window(batch)
        return (window.values[..., targets].mT @ weights).mT + window.level[..., targets]

    return {"last_value": last_value, "ridge": ridge}


def _classifiers(model: SeriesModel, train: Windows, labels: np.ndarray) -> dict[str, Predictor]:
    one_hot = torch.eye(model.statistics.classes, dtype=torch.float64, device=model.device)
    common = np.bincount(labels[train.origins + train.horizon - 1]).argmax()
    newest = np.maximum.accumulate(np.where(labels >= 0, np.arange(len(labels)), 0))
    last = np.where(labels[newest] < 0, common, labels[newest])

    def inputs(batch: SeriesBatch) -> Tensor:
        return torch.nn.functional.pad(
            model.window(batch).values.flatten(1)[:, -RIDGE_INPUTS:], (0, 1), value=1
        ).double()

    batches = (train[rows].batch().to(model.device) for rows in train.plan(4096))
    weights = solve_ridge((inputs(batch), one_hot[batch.future]) for batch in batches)
    return {
        "majority": lambda _, part: one_hot[np.full(len(part), common)],
        "last_value": lambda _, part: one_hot[last[part.origins - 1]],
        "ridge": lambda batch, _: inputs(batch) @ weights,
    }


def trivial(model: SeriesModel, data: SeriesData) -> dict[str, Predictor]:
    train = data.splits["train"]
    if not len(train):
        raise InputError(
            "the training split holds no window for the trivial predictors to learn from"
        )
    return (
        _regressors(model, train)
        if train.labels is None
        else _classifiers(model, train, train.labels)
    )


@torch.no_grad()
def score(
    model: SeriesModel, data: SeriesData, part: str, horizon: int | None = None
) -> dict[str, Any]:
    """With `horizon`, only that many first rows of each forecast count."""
    windows = data.windows(part)
    if not len(windows):
        raise InputError(f"the {part} split has no window to score")
    if horizon is not None and (
        horizon > windows.horizon or (data.classes and horizon != windows.horizon)
    ):
        raise InputError(
            f"`horizon={horizon}`: the run was fitted for a horizon of {windows.horizon}"
        )
    predictors = {"model": lambda batch, _: model(batch), **trivial(model, data)}
    sums = torch.zeros(len(predictors), 3, dtype=torch.float64, device=model.device)
    for rows in processes.share(windows.plan(256)):
        batch = windows[rows].batch().to(model.device)
        for total, predict in zip(sums, predictors.values(), strict=True):
            guess = predict(batch, windows[rows])
            if data.classes:
                error = (guess.argmax(1) == batch.future).double()
            else:
                known = batch.future[:, :horizon].isfinite()
                error = (guess - model.truth(batch))[:, :horizon][known].double()
            total += torch.stack(
                [error.square().sum(), error.abs().sum(), error.new_tensor(len(error))]
            )
    results = {}
    for name, (squares, sizes, count) in zip(
        predictors, processes.total(sums).tolist(), strict=True
    ):
        means = (
            {"accuracy": sizes / count}
            if data.classes
            else {"mse": squares / count, "mae": sizes / count}
        )
        results[name] = {"windows": len(windows), "values": int(count), **means}
    return {**results.pop("model"), "baselines": results}
