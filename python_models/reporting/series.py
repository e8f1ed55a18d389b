"""Plots of series models. Each takes a run and its data, and gives None if it does not apply."""

from typing import TypeVar

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

import tppkernels as tk
from python_models.data.series.dataset import SeriesData
from python_models.data.splits import held_out
from python_models.reporting.figures import MOST_LINES, canvas, legend, plain, time_label
from python_models.series.gsm_transformer import GSMTransformer
from python_models.training.run import Trained

Layer = TypeVar("Layer", bound=nn.Module)


def _first_layer(model: nn.Module, kind: type[Layer]) -> Layer | None:
    return next((module for module in model.modules() if isinstance(module, kind)), None)


@torch.no_grad()
def series_forecast(run: Trained, data: SeriesData) -> Figure | None:
    """Three evenly spaced held-out windows of the last target, each with its forecast."""
    if data.classes:
        return None
    model = run.model
    windows = held_out(data.splits)
    batch = windows[np.linspace(0, len(windows) - 1, 3).astype(int)].batch()
    column = model.statistics.targets[-1]
    standardised = model(batch.to(model.device))[..., -1]
    guess = (standardised * model.scale[column] + model.mean[column]).cpu()
    figure, axes = canvas(rows=3, height=5.5)
    for n, axis in enumerate(axes):
        now = batch.past_times[n, -1]
        past = batch.past_times[n] - now
        future = batch.future_times[n] - now
        lines = axis.plot(past, batch.past[n, :, column], "grey")
        lines += axis.plot(future, batch.future[n, :, -1], ".-", markersize=3)
        lines += axis.plot(future, guess[n], ".-", markersize=3)
        axis.set(ylabel=plain(data.columns[column]))
    axes[-1].set(xlabel=time_label(run, "time ahead"))
    legend(figure, lines, ["seen", "truth", "forecast"])
    return figure


@torch.no_grad()
def confusion(run: Trained, data: SeriesData) -> Figure | None:
    """Held-out windows by their true and their predicted class."""
    if not 0 < len(data.classes) <= 50:
        return None
    windows = held_out(data.splits)
    counts = np.zeros((len(data.classes), len(data.classes)))
    for rows in windows.plan(256):
        batch = windows[rows].batch()
        predicted = run.model(batch.to(run.model.device)).argmax(1).cpu()
        np.add.at(counts, (batch.future.numpy(), predicted.numpy()), 1)
    figure, [axis] = canvas(height=4.5)
    figure.colorbar(axis.imshow(counts, cmap="Blues"))
    names = [plain(name) for name in data.classes]
    axis.set_xticks(range(len(names)), names, rotation=60, ha="right")
    axis.set(yticks=range(len(names)), yticklabels=names, xlabel="predicted", ylabel="true")
    return figure


@torch.no_grad()
def gsm_kernel(run: Trained, data: SeriesData) -> Figure | None:
    """The first layer's kernel g between the rows of a window. A stationary one has even diagonals."""
    layer = _first_layer(run.model, tk.GSMAttention)
    if layer is None or not isinstance(run.model, GSMTransformer):
        return None
    batch = held_out(data.splits)[:1].batch().to(run.model.device)
    times, _ = run.model.kernel_times(run.model.window(batch))
    rows = times.shape[1]
    stride = rows // 256 + 1
    g = layer.kernel(times[:, ::stride])[0].cpu()
    top = float(g.abs().max())
    figure, [axis] = canvas(height=4.5)
    image = axis.imshow(g.numpy(), cmap="RdBu_r", vmin=-top, vmax=top, extent=(0, rows, rows, 0))
    figure.colorbar(image)
    axis.set(xlabel="key's row", ylabel="query's row")
    return figure


@torch.no_grad()
def series_lag_kernels(run: Trained, data: SeriesData) -> Figure | None:
    """The first head's query, key and value kernels over signed lags, for each target."""
    model = run.model
    layer = _first_layer(model, tk.HawkesAttention)
    if layer is None:
        return None
    lags = torch.linspace(-1, 1, 101) * model.tokens
    kernels = [phi for phi in (layer.phi, layer.key_phi, layer.value_phi) if phi is not None]
    figure, axes = canvas(columns=3, sharey=True)
    for axis, name, phi in zip(axes, ("query", "key", "value"), kernels, strict=True):
        values = phi(lags.to(model.device))[0, :MOST_LINES].cpu()
        lines = axis.plot(lags * model.patch, values.T.numpy(), linewidth=1)
        axis.set(title=name, xlabel="lag (rows)")
    targets = [data.columns[column] for column in model.statistics.targets[:MOST_LINES]]
    legend(figure, lines, targets if model.apart else ["all"])
    return figure
