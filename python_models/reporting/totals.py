"""The plot of `totals`: the history, the forecast and its band."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from python_models import files
from python_models.data.durations import in_words
from python_models.data.sequences import Array
from python_models.forecasting.schedule import Schedule
from python_models.forecasting.totals import Grid
from python_models.forecasting.totals_table import CountTotals
from python_models.reporting.figures import canvas, plain
from python_models.text import counted

MOST_GROUPS = 6  # the largest
FEWEST_PAST_PERIODS = 26
PAST_FOR_EACH_AHEAD = 3
SHORTEST_SHOWN = 0.25  # of a period


def _past(schedule: Schedule, grid: Grid) -> Grid:
    """The periods before now that the log covers. The first is cut at the log's beginning."""
    periods = max(PAST_FOR_EACH_AHEAD * (len(grid.edges) - 1), FEWEST_PAST_PERIODS)
    edges = schedule.before(periods)
    first = schedule.data.sequences.times.min()
    return grid._replace(edges=np.append(max(first, edges[0]), edges[1:][edges[1:] > first]))


def _draw(
    axis: Axes,
    schedule: Schedule,
    grid: Grid,
    totals: CountTotals,
    labels: pd.Series | None,
    level: float,
) -> None:
    data = schedule.data
    past = _past(schedule, grid)

    def stairs(of: Grid, values: Array, group: int) -> tuple[Array, Array]:
        """A period that is cut short is scaled up to a whole one, or it would look like a dip."""
        shares = np.diff(of.edges) / schedule.length.size
        heights = values.reshape(-1, of.groups)[:, group] / np.where(shares < 0.9, shares, 1)
        if of is past:  # a stub has too few events to be scaled up
            heights[shares < SHORTEST_SHOWN] = np.nan
        return data.time_style.as_dates(of.edges), np.append(heights, heights[-1])

    sequences = data.sequences
    history = past.counted(sequences) if len(past.edges) > 1 else None
    sizes = totals.expected.reshape(-1, grid.groups).sum(0)
    for place, group in enumerate(np.argsort(-sizes, kind="stable")[:MOST_GROUPS]):
        colour = f"C{place}"
        is_alone = labels is None
        if history is not None:
            times, counts = stairs(past, history, group)
            label = "history" if is_alone else None
            axis.step(
                times,
                counts,
                where="post",
                color="black" if is_alone else colour,
                linewidth=1,
                label=label,
            )
        times, expected = stairs(grid, totals.expected, group)
        label = "forecast" if labels is None else " " + plain(str(labels[group]))
        axis.step(times, expected, where="post", color=colour, linewidth=2, label=label)
        _, low = stairs(grid, totals.low, group)
        _, high = stairs(grid, totals.high, group)
        label = f"{level:.0%} interval" if is_alone else None
        axis.fill_between(
            times, low, high, step="post", color=colour, alpha=0.25, linewidth=0, label=label
        )
    axis.axvline(data.time_style.as_dates(grid.edges[:1])[0], color="grey", linestyle=":")
    months = schedule.length.months
    length = (
        counted(months, "months") if months else in_words(schedule.length.size, data.time_style)
    )
    axis.set(ylabel=f"events in {length}", ylim=(0, None))
    for tick_label in axis.get_xticklabels():
        tick_label.set(rotation=30, horizontalalignment="right")
    axis.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def draw(
    target: str | Path | Axes,
    schedule: Schedule,
    grid: Grid,
    totals: CountTotals,
    labels: pd.Series | None,
    level: float,
) -> None:
    """Into a file, or on the caller's axes. `labels` are those of the grid's groups."""
    if isinstance(target, Axes):
        _draw(target, schedule, grid, totals, labels, level)
        return
    figure, [axis] = canvas(height=3.6)
    _draw(axis, schedule, grid, totals, labels, level)
    path = files.path_of(target)
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=120)
    files.write_bytes(path, content.getvalue())
