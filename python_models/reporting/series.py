"""Plots of series models. Each takes a run and its data, and gives None if it does not apply."""

import numpy as np
import torch
from matplotlib.figure import Figure

import tppkernels as tk
from python_models.data.series.dataset import SeriesData
from python_models.data.splits import held_out
from python_models.reporting.figures import canvas, legend, plain, time_label
from python_models.series.gsm_transformer import GSMTransformer
from python_models.training.run import Trained


@torch.no_grad()
def series_forecast(run: Trained, data: SeriesData) -> Figure | None:
    """Three evenly spaced held-out windows of the last target, each with its forecast."""
    if data.classes:
        return None
    windows, model = held_out(data.splits), run.model
    batch = windows[np.linspace(0, len(windows) - 1, 3).astype(int)].batch()
    column = model.statistics.targets[-1]
    guess = (
        model(batch.to(model.device))[..., -1] * model.scale[column] + model.mean[column]
    ).cpu()
    figure, axes = canvas(3, 1, 5.5)
    for n, axis in enumerate(axes):
        past, future = (
            x[n] - batch.past_times[n, -1] for x in (batch.past_times, batch.future_times)
        )
        lines = axis.plot(past, batch.past[n, :, column], "grey")
        lines += axis.plot(
            future, batch.future[n, :, -1], ".-", future, guess[n], ".-", markersize=3
        )
        axis.set(ylabel=plain(data.columns[column]))
    axes[-1].set(xlabel=time_label(run, "time ahead"))
    legend(figure, lines, ["seen", "truth", "forecast"])
    return figure


@torch.no_grad()
def confusion(run: Trained, data: SeriesData) -> Figure | None:
    """Held-out windows by their true and their predicted class."""
    if not 0 < len(data.classes) <= 50:
        return None
    windows, counts = held_out(data.splits), np.zeros((len(data.classes),) * 2)
    for rows in windows.plan(256):
        batch = windows[rows].batch()
        np.add.at(
            counts,
            (batch.future.numpy(), run.model(batch.to(run.model.device)).argmax(1).cpu().numpy()),
            1,
        )
    figure, [axis] = canvas(height=4.5)
    figure.colorbar(axis.imshow(counts, cmap="Blues"))
    names = [plain(name) for name in data.classes]
    axis.set_xticks(range(len(names)), names, rotation=60, ha="right")
    axis.set(yticks=range(len(names)), yticklabels=names, xlabel="predicted", ylabel="true")
    return figure


@torch.no_grad()
def gsm_kernel(run: Trained, data: SeriesData) -> Figure | None:
    """The first layer's kernel g between the rows of a window. A stationary one has even diagonals."""
    layer = next(
        (module for module in run.model.modules() if isinstance(module, tk.GSMAttention)), None
    )
    if layer is None or not isinstance(run.model, GSMTransformer):
        return None
    past, _ = run.model.clocks(
        run.model.window(held_out(data.splits)[:1].batch().to(run.model.device))
    )
    g = layer.kernel(past[:, :: past.shape[1] // 256 + 1])[0].cpu()
    figure, [axis] = canvas(height=4.5)
    top, rows = float(g.abs().max()), past.shape[1]
    figure.colorbar(
        axis.imshow(g.numpy(), cmap="RdBu_r", vmin=-top, vmax=top, extent=(0, rows, rows, 0))
    )
    axis.set(xlabel="key's row", ylabel="query's row")
    return figure


@torch.no_grad()
def series_lag_kernels(run: Trained, data: SeriesData) -> Figure | None:
    """The first head's query, key and value kernels over signed lags, for each target."""
    layer = next(
        (module for module in run.model.modules() if isinstance(module, tk.HawkesAttention)), None
    )
    if layer is None:
        return None
    lags, (figure, axes) = torch.linspace(-1, 1, 101) * run.model.tokens, canvas(1, 3, sharey=True)
    for axis, name, phi in zip(
        axes,
        ("query", "key", "value"),
        filter(None, (layer.phi, layer.key_phi, layer.value_phi)),
        strict=True,
    ):
        lines = axis.plot(
            lags * run.model.patch, phi(lags.to(run.model.device))[0, :10].T.cpu(), linewidth=1
        )
        axis.set(title=name, xlabel="lag (rows)")
    legend(
        figure,
        lines,
        [data.columns[c] for c in run.model.statistics.targets[:10]]
        if run.model.apart
        else ["all"],
    )
    return figure
