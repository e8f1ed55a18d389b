"""Series scores, on standardised values, with last-value and ridge predictors beside them."""

from collections.abc import Callable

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
    targets = model.statistics.targets
    weights = model.ridge(train)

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
    majority = np.bincount(labels[train.origins + train.horizon - 1]).argmax()
    # For each row: the newest row up to it that has a label, and that label.
    newest = np.maximum.accumulate(np.where(labels >= 0, np.arange(len(labels)), 0))
    last_labels = np.where(labels[newest] < 0, majority, labels[newest])

    def inputs(batch: SeriesBatch) -> Tensor:
        """The newest values, and a 1 for the intercept."""
        values = model.window(batch).values.flatten(1)[:, -RIDGE_INPUTS:]
        return torch.nn.functional.pad(values, (0, 1), value=1).double()

    batches = (train[rows].batch().to(model.device) for rows in train.plan(4096))
    weights = solve_ridge((inputs(batch), one_hot[batch.future]) for batch in batches)
    return {
        "majority": lambda _, windows: one_hot[np.full(len(windows), majority)],
        "last_value": lambda _, windows: one_hot[last_labels[windows.origins - 1]],
        "ridge": lambda batch, _: inputs(batch) @ weights,
    }


def trivial(model: SeriesModel, data: SeriesData) -> dict[str, Predictor]:
    train = data.splits["train"]
    if not len(train):
        raise InputError(
            "the training split holds no window for the trivial predictors to learn from"
        )
    if train.labels is None:
        return _regressors(model, train)
    return _classifiers(model, train, train.labels)


def _check_horizon(horizon: int, fitted_horizon: int, is_classification: bool) -> None:
    """A forecast of values can be cut short. A class is that of the horizon's last row alone."""
    if horizon > fitted_horizon or (is_classification and horizon != fitted_horizon):
        raise InputError(
            f"`horizon={horizon}`: the run was fitted for a horizon of {fitted_horizon}"
        )


def _terms(model: SeriesModel, guess: Tensor, batch: SeriesBatch, horizon: int | None) -> Tensor:
    """[n]: the error of each known value; or in a classification, 1 for a hit and 0 for a miss."""
    if model.statistics.classes:
        return (guess.argmax(1) == batch.future).double()
    known = batch.future[:, :horizon].isfinite()
    return (guess - model.truth(batch))[:, :horizon][known].double()


@torch.no_grad()
def score(
    model: SeriesModel, data: SeriesData, part: str, horizon: int | None = None
) -> dict[str, object]:
    """The model's scores, with those of the trivial predictors under "baselines".

    With `horizon`, only that many first rows of each forecast count.
    """
    windows = data.windows(part)
    if not len(windows):
        raise InputError(f"the {part} split has no window to score")
    if horizon is not None:
        _check_horizon(horizon, windows.horizon, is_classification=bool(data.classes))

    predictors = {"model": lambda batch, _: model(batch), **trivial(model, data)}
    sums = torch.zeros(len(predictors), 3, dtype=torch.float64, device=model.device)
    for rows in processes.share(windows.plan(256)):
        batch = windows[rows].batch().to(model.device)
        for total, predict in zip(sums, predictors.values(), strict=True):
            terms = _terms(model, predict(batch, windows[rows]), batch, horizon)
            total += torch.stack(
                [terms.square().sum(), terms.abs().sum(), terms.new_tensor(len(terms))]
            )

    results = {}
    totals = processes.total(sums).tolist()
    for name, (squares, magnitudes, count) in zip(predictors, totals, strict=True):
        if data.classes:
            means = {"accuracy": magnitudes / count}
        else:
            means = {"mse": squares / count, "mae": magnitudes / count}
        results[name] = {"windows": len(windows), "values": int(count), **means}
    return {**results.pop("model"), "baselines": results}
