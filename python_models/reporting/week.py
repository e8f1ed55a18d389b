"""True and drawn events by hour of the week."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from python_models.clock.calendar import DAYS_OF_WEEK, slot_of
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.splits import held_out
from python_models.forecasting.rollout import roll_out
from python_models.reporting.figures import canvas, legend
from python_models.training.run import Trained

DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
HISTORIES = 512
SAMPLES = 4  # futures of each history
STEPS = 8  # events of each future


def _continuations(run: Trained, part: Sequences) -> tuple[Array, Array]:
    """The stamps of the next few events after some held-out ones: the true, and the drawn."""
    chosen = np.random.default_rng(0).permutation(part.count)[:HISTORIES]
    spans = part[np.repeat(np.arange(len(part)), part.stops - part.firsts)[chosen]]
    cuts = part.scored()[chosen]
    steps = np.minimum(spans.stops - cuts, STEPS)
    histories = replace(spans, stops=cuts, begins=None, ends=None, goes_on=True)
    drawn = []
    for rows, futures in roll_out(run.model, histories, SAMPLES, STEPS):
        has_true_event = np.arange(futures.times.shape[2]) < steps[rows, None, None]
        wanted = futures.real().numpy() & has_true_event
        stamps = part.as_stamped[cuts[rows] - 1, None, None] + futures.times.numpy()
        drawn.append(stamps[wanted])
    return part.as_stamped[ranges(cuts, cuts + steps)], np.concatenate(drawn)


def events_by_hour(run: Trained, data: EventData) -> Figure | None:
    """When in the week held-out events happened, and when the model drew them from their past."""
    if data.wall is None:
        return None
    slots = data.week_slots
    calendar = data.sequences.clock.calendar
    wall = data.wall if calendar.flat else calendar.wall

    def percent_by_slot(stamps: Array) -> Array:
        counts = np.bincount(slot_of(wall, stamps, slots), minlength=slots)
        return 100 * counts / max(len(stamps), 1)

    true, drawn = map(percent_by_slot, _continuations(run, held_out(data.splits)))
    edges = np.linspace(0, DAYS_OF_WEEK, slots + 1)
    figure, [axis] = canvas()
    shapes = [axis.stairs(true, edges, fill=True, color="lightgrey"), axis.stairs(drawn, edges)]
    axis.set_xticks(np.arange(DAYS_OF_WEEK + 1), [])
    axis.set_xticks(np.arange(DAYS_OF_WEEK) + 0.5, DAYS, minor=True)
    axis.tick_params(axis="x", which="minor", length=0)
    axis.set(
        xlim=(0, DAYS_OF_WEEK),
        xlabel="local time" if data.time_style.is_local else f"time in {wall.zone}",
        ylabel="% of events",
    )
    legend(figure, shapes, ["true", "drawn"])
    return figure
