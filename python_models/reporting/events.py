"""Plots of any event model. Each takes a run and its data, and gives None if it does not apply."""

from dataclasses import replace

import numpy as np
import scipy
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from python_models.data.events.dataset import EventData
from python_models.data.sequences import EventBatch
from python_models.data.splits import held_out
from python_models.evaluation.horizon import hold_out
from python_models.events.base import IntensityModel
from python_models.forecasting.decoders import COST_IN_GAPS, Forecast, decode
from python_models.forecasting.rollout import in_sight, roll_out
from python_models.reporting.figures import MOST_LINES, canvas, legend, plain, time_label
from python_models.training.run import Trained


def commonest(data: EventData, most: int = MOST_LINES) -> list[int]:
    """The `most` commonest types, in order."""
    known = len(data.type_names)
    counts = np.bincount(data.sequences.types, minlength=known)[:known]
    return np.argsort(-counts, kind="stable")[:most].tolist()


def example(run: Trained, data: EventData, events: int = 40) -> EventBatch:
    """The end of the longest held-out sequence."""
    part = held_out(data.splits)
    longest = part[np.argmax(part.stops - part.firsts, keepdims=True)]
    shown = replace(longest.last(events), begins=None, ends=None)
    return in_sight(run.model, shown).batch().to(run.model.device)


def real_rates(run: Trained, batch: EventBatch, points: int) -> tuple[Tensor, Tensor]:
    """Along the first row, at `points` in each gap: real times [T], and the rates then [T, K]."""
    unit = run.model.statistics.mean_gap
    scorer = run.model.scorer(batch)
    gaps = scorer.gaps.lengths
    tau = gaps[..., None] * torch.linspace(0.005, 1, points, device=gaps.device)
    times = batch.clock.to_real(batch.times[0, :, None] + tau[0] * unit).flatten()
    pace = batch.clock.log_pace(times).exp()
    rates = scorer.law.rates(tau)[0].flatten(0, 1) * pace[:, None] / unit
    return times.cpu(), rates.cpu()


@torch.no_grad()
def intensity(run: Trained, data: EventData) -> Figure | None:
    """Each common type's intensity along one held-out sequence. Ticks mark the events."""
    if not isinstance(run.model, IntensityModel):
        return None
    batch = example(run, data)
    unit = run.model.statistics.mean_gap
    shown = commonest(data, most=6)
    times, rates = real_rates(run, batch, points=24)
    arrivals = batch.clock.to_real(batch.times[0]).cpu()
    origin = arrivals[0]
    starts = arrivals - origin
    figure, [axis] = canvas()
    lines = axis.plot(times - origin, rates[:, shown].numpy(), linewidth=1)
    for kind, line in zip(shown, lines, strict=True):
        ticks = starts[batch.types[0].cpu() == kind]
        axis.plot(
            ticks,
            torch.full_like(ticks, 0.02),
            "|",
            color=line.get_color(),
            markersize=12,
            transform=axis.get_xaxis_transform(),
        )
    axis.set(yscale="log", xlabel=time_label(run, "time"), ylabel="intensity")
    axis.set_ylim(bottom=max(float(rates[:, shown].min()), 1e-4 / unit) / 3)
    legend(figure, lines, [data.type_names[k] for k in shown])
    return figure


def _events_of(forecast: Forecast, row: int) -> tuple[Tensor, Tensor]:
    """The times and types of one row, without padding."""
    length = forecast.lengths[row]
    return forecast.times[row, :length], forecast.types[row, :length]


def _mark_events(
    axis: Axes, truth: tuple[Tensor, Tensor], guess: tuple[Tensor, Tensor], type_names: list[str]
) -> list[Line2D]:
    """Marks both at their times, on a row for each type that occurs in either."""
    true_times, true_types = truth
    guessed_times, guessed_types = guess
    kinds = torch.cat([true_types, guessed_types]).unique()
    true_rows = torch.searchsorted(kinds, true_types)
    guessed_rows = torch.searchsorted(kinds, guessed_types)
    marks = axis.plot(true_times, true_rows, "o", fillstyle="none")
    marks += axis.plot(guessed_times, guessed_rows, "x", fillstyle="none")
    names = [*type_names, "unknown"]
    labels = [plain(names[kind]) for kind in kinds]
    axis.set(yticks=range(len(kinds)), yticklabels=labels, ylim=(-0.5, len(kinds) - 0.5))
    return marks


def forecast_against_truth(run: Trained, data: EventData) -> Figure:
    """The last events of held-out sequences, and the consensus of 64 forecasts made without them."""
    part = held_out(data.splits)
    statistics = run.model.statistics
    scored = part.stops - part.firsts
    events = int(min(max(np.median(scored[scored > 0]) // 2, 1), 20))
    histories, truth = hold_out(part[np.flatnonzero(scored >= events)[:3]], events)
    cost = COST_IN_GAPS * statistics.mean_gap
    figure, axes = canvas(rows=len(histories), height=0.6 + 1.9 * len(histories))
    for rows, futures in roll_out(run.model, histories, samples=64, limit=events):
        guess = decode(futures, "consensus", events, cost, statistics.num_types)
        for n, row in enumerate(rows):
            axis = axes[row]
            true_events = _events_of(truth, row)
            marks = _mark_events(axis, true_events, _events_of(guess, n), data.type_names)
            title = f"sequence {data.ids[histories.owners[row]]}"
            axis.set(xlabel=time_label(run, "time ahead"), title=plain(title))
    legend(figure, marks, ["truth", "forecast"])
    return figure


@torch.no_grad()
def rescaled_gaps(run: Trained, data: EventData, most: int = 20_000) -> np.ndarray:
    """The integrated intensity over held-out gaps: unit exponentials if the model is right.

    With an end of observation, each is rescaled given that it was short enough to be seen.
    """
    windows = run.model.examples(held_out(data.splits))
    batch_size = max(min(2**9 // run.model.floats_per_event, 32), 1)
    parts = []
    for rows in windows.plan(batch_size, np.random.default_rng(0)):
        batch = windows[rows].batch().to(run.model.device)
        levels = run.model.scorer(batch).gap_levels()
        hazards = -torch.log1p(-levels.nan_to_num().clamp(0, 1 - 1e-12))
        parts.append(hazards[batch.scored].cpu().numpy())
        if sum(map(len, parts)) >= most:
            break
    return np.concatenate(parts)


def time_rescaling(run: Trained, data: EventData) -> Figure | None:
    """If the model is right, rescaled gaps lie on the diagonal. Tied times pile up at 0."""
    if not isinstance(run.model, IntensityModel):
        return None
    gaps = np.sort(rescaled_gaps(run, data))
    count = len(gaps)
    test = scipy.stats.kstest(gaps, "expon")
    levels = (np.arange(count) + 0.5) / count
    evenly_spaced = np.arange(0, count, count // 300 + 1)
    longest = np.arange(max(count - 30, 0), count)
    shown = np.union1d(evenly_spaced, longest)
    figure, axes = canvas(columns=2)
    axes[0].plot(scipy.stats.expon.ppf(levels[shown]), gaps[shown], ".")
    axes[0].set(xlabel="exponential quantile", ylabel="rescaled gap")
    axes[1].plot(levels[shown], scipy.stats.expon.cdf(gaps[shown]))
    axes[1].set(xlabel="uniform quantile", ylabel="1 - exp(-rescaled gap)")
    for axis in axes:
        axis.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    figure.suptitle(
        f"Kolmogorov-Smirnov: D = {test.statistic:.4f}, p = {test.pvalue:.3g}, n = {count:,}"
    )
    return figure
