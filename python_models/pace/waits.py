"""The time after each event, cut into segments by how long its sequence has been silent."""

from typing import NamedTuple

import numpy as np

from python_models.clock.effect import Effect, as_paces, log_paces
from python_models.clock.steps import Steps
from python_models.data.pauses import Listed
from python_models.data.sequences import Array, Sequences, ranges


class Segments(NamedTuple):
    """In order of sequence and time."""

    owners: Array  # the row of its span
    after: Array  # the event that it follows, as an index into the sequences' arrays
    repeats: Array  # how many events came before that one
    pieces: Array  # of the silence
    ages: Array  # at its start, since the first event of its sequence
    came: Array  # whether an event ends it

    def of(self, rows: Array) -> "Segments":
        return Segments._make(field[rows] for field in self)


class Waits(NamedTuple):
    segments: Segments
    watched: Listed  # the stretches of the segments that were watched
    own_paces: Array  # in each of those, from its sequence's covariates
    event_times: Array  # of the segments that end in an event

    @classmethod
    def of(cls, spans: Sequences, knots: list[float], own_effects: tuple[Effect, ...]) -> "Waits":
        """Of spans that begin with their sequences, on a clock that all of them share."""
        after = ranges(spans.starts, spans.stops)
        owners = np.repeat(np.arange(len(spans)), spans.lengths)
        is_last = after == spans.stops[owners] - 1
        begins = spans.times[after]
        ends = np.where(is_last, spans.at_risk_until()[owners], np.roll(begins, -1))

        cut = Steps.between(np.array(knots)).cut(np.zeros(len(after)), ends - begins)
        waits = cut.rows
        ends_its_wait = np.diff(waits, append=-1) != 0
        segments = Segments(
            owners=owners[waits],
            after=after[waits],
            repeats=(after - spans.starts[owners])[waits],
            pieces=cut.places,
            ages=(begins - spans.times[spans.starts][owners])[waits] + cut.starts,
            came=ends_its_wait & ~is_last[waits],
        )
        watched = Listed(
            np.arange(len(waits)), begins[waits] + cut.starts, begins[waits] + cut.stops
        )
        of_data = spans.owners[segments.owners]
        if spans.pauses is not None:
            watched = spans.pauses.watched(of_data, watched.starts, watched.stops)
        own_paces = np.ones(len(watched.rows))
        if own_effects:
            steps, groups = own_covariates(spans, [effect.name for effect in own_effects])
            cut = steps.cut(watched.starts, watched.stops, groups[of_data[watched.rows]])
            watched = Listed(watched.rows[cut.rows], cut.starts, cut.stops)
            own_paces = as_paces(log_paces(own_effects, steps.values))[cut.places]
        return cls(segments, watched, own_paces, event_times=ends[~is_last])


def own_covariates(spans: Sequences, names: list[str]) -> tuple[Steps, Array]:
    """These covariates on the spans' clock, and the group of each sequence of the data set."""
    assert spans.covariates is not None
    steps, groups = spans.covariates.steps(names)
    return Steps(steps.groups, spans.clock.to_model(steps.starts), steps.values), groups
