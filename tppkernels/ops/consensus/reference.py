"""Consensus decoding in NumPy, with the steps of csrc/consensus.

The risk of a sequence is its weighted mean OTD to the samples. Weights add up to 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from tppkernels.ops.consensus.batches import Samples, Sequences

Floats = NDArray[np.float64]
STARTS = 8  # how many samples are tried as the start of a search
TOLERANCE = 1e-9  # times the cost: a smaller change of the risk is taken for rounding
RANK_STEP = 1e3  # times the tolerance: savings are ranked in steps of this size
RANK_OFFSET = 0.37  # of a step, so that round savings do not lie on the edge between two ranks


class Answer(NamedTuple):
    times: Floats
    risk: float


class Alignment(NamedTuple):
    """Of n events with each of the S samples."""

    risk: float
    partners: Floats  # [n, S]: the time of each event's partner, or NaN
    unmatched: list[Floats]  # each sample's other events


def _match(a: Floats, b: Floats, reach: float) -> tuple[float, NDArray[np.int64]]:
    """What the best matching saves, and each event's partner in b or -1. Ties go as in `otd`."""
    table = np.zeros((len(a) + 1, len(b) + 1))
    for i, time in enumerate(a):
        matched = table[i, :-1] + (reach - np.abs(time - b))
        table[i + 1, 1:] = np.maximum.accumulate(np.maximum(table[i, 1:], matched))
    partners = np.full(len(a), -1)
    i = len(a)
    j = len(b)
    while i and j:
        if table[i, j] == table[i - 1, j]:
            i -= 1
        elif table[i, j] == table[i, j - 1]:
            j -= 1
        else:
            i -= 1
            j -= 1
            partners[i] = j
    return table[-1, -1], partners


class Search:
    """The local search for the events of one type."""

    # `move_to` sets these.
    current: Answer
    longer: Answer  # with one event more
    shorter: Answer  # with one event fewer

    def __init__(self, samples: list[Floats], weights: Floats, cost: float) -> None:
        self.samples = samples
        self.weights = weights
        self.cost = cost
        self.reach = 2 * cost  # matching events further apart than this saves nothing
        self.tolerance = TOLERANCE * cost

    def align(self, times: Floats) -> Alignment:
        risk = 0.0
        partners = np.full((len(times), len(self.samples)), np.nan)
        unmatched = []
        for number, sample in enumerate(self.samples):
            saved, positions = _match(times, sample, self.reach)
            deleting_all = self.cost * (len(times) + len(sample))
            risk += self.weights[number] * (deleting_all - saved)
            partners[:, number] = np.append(sample, np.nan)[positions]  # -1 takes the NaN
            unmatched.append(np.delete(sample, positions[positions >= 0]))
        return Alignment(risk, partners, unmatched)

    def savings(self, times: Floats, partners: Floats) -> Floats:
        """What each event saves, against not being there."""
        in_each_sample = np.nan_to_num(self.reach - np.abs(partners - times[:, None]))
        return in_each_sample @ self.weights - self.cost

    def median(self, partners: Floats, default: float) -> float:
        """The weighted median of one event's partners [S], or `default` if it has none."""
        order = np.argsort(partners)[: np.isfinite(partners).sum()]
        if not len(order):
            return default
        running_weight = self.weights[order].cumsum()
        middle = np.argmax(running_weight >= running_weight[-1] / 2 - 1e-12)
        return partners[order[middle]]

    def candidates(self, unmatched: list[Floats]) -> tuple[Floats, Floats]:
        """Where an event could go, and what it would save by taking the nearest of each sample."""
        places = np.unique(np.concatenate(unmatched))
        shifts = [np.abs(places[:, None] - times).min(1, initial=self.reach) for times in unmatched]
        return places, self.weights @ (self.reach - np.array(shifts)) - self.cost

    def insertions(self, unmatched: list[Floats]) -> list[float]:
        """All that save something and are too far apart to compete, best first."""
        places, savings = self.candidates(unmatched)
        # Ranked on a coarse scale, so that rounding does not settle ties.
        coarse_savings = np.floor(savings / (RANK_STEP * self.tolerance) + RANK_OFFSET)
        chosen: list[float] = []
        for n in np.argsort(-coarse_savings, kind="stable"):
            if not savings[n] > self.tolerance:
                continue
            if all(abs(places[n] - other) >= 2 * self.reach for other in chosen):
                chosen.append(places[n])
        return chosen

    def first_best(self, values: Floats) -> int:
        return int(np.argmax(values >= values.max() - self.tolerance))

    def refine(self, times: Floats, resize: bool) -> Answer:
        """Moves each event to its partners' median while that lowers the risk.

        With `resize`, it also deletes and inserts events.
        """
        best = Answer(times, math.inf)
        while True:
            times = np.sort(times)
            risk, partners, unmatched = self.align(times)
            if not risk < best.risk - self.tolerance:
                return best
            best = Answer(times, risk)
            times = np.array([self.median(row, t) for row, t in zip(partners, times, strict=True)])
            if resize:
                kept = times[self.savings(times, partners) > -self.tolerance]
                times = np.append(kept, self.insertions(unmatched))

    def solve(self) -> Answer:
        """Refines the best of the few samples whose counts are nearest the mean."""
        counts = np.array([len(sample) for sample in self.samples])
        mean_count = int(self.weights @ counts + 0.5 + 1e-9)
        start = Answer(np.zeros(0), math.inf)
        for number in np.argsort(np.abs(counts - mean_count), kind="stable")[:STARTS]:
            sample = self.samples[number]
            risk = self.align(sample).risk
            if risk < start.risk - self.tolerance:
                start = Answer(sample, risk)
        return self.refine(start.times, resize=True)

    def move_to(self, answer: Answer) -> None:
        """Also finds the neighbours with one event more and one fewer."""
        self.current = answer
        times = answer.times
        alignment = self.align(times)
        places, savings = self.candidates(alignment.unmatched)
        added = places[self.first_best(savings)] if len(places) else times[-1]
        self.longer = self.refine(np.append(times, added), resize=False)
        self.shorter = Answer(times, math.inf)
        if len(times):
            weakest = self.first_best(-self.savings(times, alignment.partners))
            self.shorter = self.refine(np.delete(times, weakest), resize=False)

    def cost_of_adding(self) -> float:
        return self.longer.risk - self.current.risk

    def cost_of_removing(self) -> float:
        return self.shorter.risk - self.current.risk


def _cheapest(searches: list[Search], cost_of: Callable[[Search], float]) -> Search:
    """Ties go to the first."""
    best = searches[0]
    for search in searches[1:]:
        if cost_of(search) < cost_of(best) - search.tolerance:
            best = search
    return best


def _adjust_freely(searches: list[Search]) -> None:
    """Adds or removes an event of any type, while that lowers the risk."""
    while searches:
        growing = _cheapest(searches, Search.cost_of_adding)
        shrinking = _cheapest(searches, Search.cost_of_removing)
        if growing.cost_of_adding() < -growing.tolerance:
            growing.move_to(growing.longer)
        elif shrinking.cost_of_removing() < -shrinking.tolerance:
            shrinking.move_to(shrinking.shorter)
        else:
            return


def _adjust_to_length(searches: list[Search], num_events: int) -> None:
    """Takes the cheapest steps to that length. Then swaps types, while that lowers the risk."""
    while searches:
        length = sum(len(search.current.times) for search in searches)
        growing = _cheapest(searches, Search.cost_of_adding)
        if length < num_events:
            growing.move_to(growing.longer)
        elif length > num_events:
            shrinking = _cheapest(searches, Search.cost_of_removing)
            shrinking.move_to(shrinking.shorter)
        elif not _swap(growing, [search for search in searches if search is not growing]):
            return


def _swap(growing: Search, others: list[Search]) -> bool:
    """Adds an event to `growing` and removes one from another type. False if that gains nothing."""
    if not others:
        return False
    shrinking = _cheapest(others, Search.cost_of_removing)
    if not growing.cost_of_adding() + shrinking.cost_of_removing() < -growing.tolerance:
        return False
    growing.move_to(growing.longer)
    shrinking.move_to(shrinking.shorter)
    return True


def _solve_group(
    samples: Samples, group: int, cost: float, num_events: int | None
) -> list[tuple[float, int]]:
    """(time, type) pairs, in order."""
    times = samples.times[group].numpy()
    types = samples.types[group].numpy()
    weights = samples.weights[group].numpy()
    is_real = np.arange(times.shape[1]) < samples.lengths[group].numpy()[:, None]
    searches = {}
    for event_type in np.unique(types[is_real]).tolist():
        has_type = is_real & (types == event_type)
        times_of_type = [row[mask] for row, mask in zip(times, has_type, strict=True)]
        search = Search(times_of_type, weights, cost)
        search.move_to(search.solve())
        searches[event_type] = search
    if num_events is None:
        _adjust_freely(list(searches.values()))
    else:
        _adjust_to_length(list(searches.values()), num_events)
    return sorted(
        (time, event_type)
        for event_type, search in searches.items()
        for time in search.current.times.tolist()
    )


def consensus(samples: Samples, cost: float, num_events: int | None, max_events: int) -> Sequences:
    batch = len(samples.times)
    result = Sequences(
        times=torch.zeros(batch, max_events, dtype=torch.float64),
        types=torch.zeros(batch, max_events, dtype=torch.int64),
        lengths=torch.zeros(batch, dtype=torch.int64),
    )
    for group in range(batch):
        events = _solve_group(samples, group, cost, num_events)
        result.lengths[group] = len(events)
        for position, (time, event_type) in enumerate(events):
            result.times[group, position] = time
            result.types[group, position] = event_type
    return result
