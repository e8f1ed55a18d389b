"""Plots of what particular event models have learned. Each gives None for any other model."""

import numpy as np
import torch
from matplotlib.figure import Figure

import tppkernels as tk
from python_models.data.events.dataset import EventData
from python_models.data.splits import held_out
from python_models.events.baselines.hawkes import Hawkes
from python_models.events.kairos import Kairos
from python_models.events.metp import METP
from python_models.reporting.events import commonest, example, real_rates
from python_models.reporting.figures import canvas, legend, plain, time_label
from python_models.training.run import Trained


@torch.no_grad()
def lag_kernels(run: Trained, data: EventData) -> Figure | None:
    """phi of each common type: how the lag scales an event's attention, or shifts it as a bias.

    It is not the type's influence on later events, which passes through further layers.
    """
    kernels = [module for module in run.model.modules() if isinstance(module, tk.LagKernel)][:4]
    if not kernels:
        return None
    lags = torch.logspace(-2, 2, 80)  # in mean gaps
    heads = min(kernels[0].num_heads, 4)
    if kernels[0].num_types > 1:
        shown = commonest(data)
        names = [data.type_names[kind] for kind in shown]
    else:
        shown = [0]
        names = ["all types"]
    figure, axes = canvas(len(kernels), heads, height=max(2 * len(kernels), 3), sharex=True)
    for n, axis in enumerate(axes):
        layer, head = divmod(n, heads)
        values = kernels[layer](lags.to(run.model.device))[head, shown].cpu()
        lines = axis.semilogx(lags * run.model.statistics.mean_gap, values.T.numpy(), linewidth=1)
        axis.set_title(f"layer {layer + 1}, head {head + 1}", fontsize=10)
    figure.supxlabel(time_label(run, "lag"), fontsize=10)
    legend(figure, lines, names)
    return figure


def excitation(run: Trained, data: EventData) -> Figure | None:
    """How many events of each column's type one event of a row's type sets off directly."""
    if not isinstance(run.model, Hawkes):  # a subclass has the matrix too
        return None
    process = run.model.process()
    branching = (process["jump"] / process["decay"]).numpy()
    shown = sorted(commonest(data, most=25))
    figure, [axis] = canvas(height=6)
    figure.colorbar(axis.imshow(branching[shown][:, shown], cmap="Blues", vmin=0))
    names = [plain(data.type_names[k]) for k in shown]
    axis.set_xticks(range(len(shown)), names, rotation=60, ha="right")
    axis.set_yticks(range(len(shown)), names)
    return figure


@torch.no_grad()
def token_attention(run: Trained, data: EventData) -> Figure | None:
    """Where attention goes, by the kind of token and by its distance, over layers and heads."""
    if not isinstance(run.model, Kairos):
        return None
    part = held_out(data.splits)
    sequences = part[np.flatnonzero(part.lengths > 1)[:32]]
    batch = sequences.last(min(run.model.settings.context, 64)).batch()
    weights = run.model.attention_weights(batch.to(run.model.device)).cpu()
    position = torch.arange(weights.shape[1])
    tokens_alternate = run.model.join is None  # between a type and a gap
    if tokens_alternate:
        tokens = 2 * batch.lengths - 1
        groups = {"predicting a gap": position % 2 == 0, "predicting a type": position % 2 == 1}
    else:
        tokens = batch.lengths
        groups = {"predicting an event": position >= 0}
    real = position < tokens[:, None]

    figure, axes = canvas(columns=2 if tokens_alternate else 1)
    for n, (label, in_group) in enumerate(groups.items()):
        queries = real & in_group
        rows = weights[queries]
        query_positions = position.expand_as(real)[queries]
        distances = (query_positions[:, None] - position).clamp(min=0)
        by_distance = torch.bincount(distances.flatten(), rows.flatten()) / len(rows)
        axes[0].plot(by_distance[:40], ".-", label=label)
        if tokens_alternate:
            on_types = rows[:, 0::2].sum(1).mean()
            on_gaps = rows[:, 1::2].sum(1).mean()
            axes[1].bar([0.4 * n - 0.2, 0.4 * n + 0.8], [on_types, on_gaps], width=0.4)
            axes[1].set(xticks=[0, 1], xticklabels=["on types", "on gaps"])
    axes[0].set(xlabel="tokens back", ylabel="share of attention")
    axes[0].legend(frameon=False)
    return figure


@torch.no_grad()
def covariate_lags(run: Trained, data: EventData) -> Figure | None:
    """The covariates' spectrum with the chosen period, and the mean attention at each lag."""
    if not isinstance(run.model, METP) or not len(run.model.experts):
        return None
    statistics = run.model.statistics
    periods = np.arange(len(statistics.spectrum)) * statistics.step
    figure, axes = canvas(columns=2)
    axes[0].plot(periods[2:], statistics.spectrum[2:])
    axes[0].axvline(statistics.period * statistics.step, color="grey", linestyle=":")
    axes[0].set(xlabel=time_label(run, "period"), ylabel="amplitude")
    for stride, weights in run.model.lag_weights(example(run, data, events=256)).items():
        lags = np.arange(len(weights)) * stride * statistics.step
        axes[1].plot(lags, weights.cpu(), ".-", label=f"stride {stride}")
    axes[1].set(xlabel=time_label(run, "lag before the step"), ylabel="attention")
    axes[1].legend(frameon=False)
    return figure


@torch.no_grad()
def intensity_over_covariates(run: Trained, data: EventData) -> Figure | None:
    """The total intensity and the events, above the first covariates, standardised."""
    if not isinstance(run.model, METP) or data.sequences.covariates is None:
        return None
    statistics = run.model.statistics
    batch = example(run, data, events=24)
    instants, rates = real_rates(run, batch, points=100)
    arrivals = batch.clock.to_real(batch.times[0]).cpu()
    origin = float(arrivals[0])
    times = instants.numpy() - origin
    figure, axes = canvas(rows=2, height=4.2, sharex=True)
    axes[0].plot(times, rates.sum(-1), color="black", linewidth=1)
    axes[0].plot(arrivals - origin, np.zeros(len(arrivals)), "|", color="red", markersize=12)
    axes[0].set(ylabel="intensity")

    covariates = data.sequences.covariates
    assert batch.owners is not None
    values = covariates.at(int(batch.owners[0]), times + origin)
    standardised = (values - statistics.covariate_mean) / statistics.covariate_scale
    lines = axes[1].plot(times, standardised[:, :3], linewidth=1)
    axes[1].set(xlabel=time_label(run, "time"))
    legend(figure, lines, covariates.names[:3])
    return figure
