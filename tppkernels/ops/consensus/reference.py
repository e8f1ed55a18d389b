"""Consensus decoding in NumPy, with the steps of csrc/consensus. Weights add up to 1."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
STARTS = 8


class Answer(NamedTuple):
    times: Array
    risk: float


def _align(a: Array, b: Array, reach: float) -> tuple[float, Array]:
    """What the best matching saves, and each event's partner in b or -1. Ties go as in `otd`."""
    table = np.zeros((len(a) + 1, len(b) + 1))
    for i, time in enumerate(a):
        matched = table[i, :-1] + (reach - np.abs(time - b))
        table[i + 1, 1:] = np.maximum.accumulate(np.maximum(table[i, 1:], matched))
    i, j, partners = len(a), len(b), np.full(len(a), -1)
    while i and j:
        if table[i, j] == table[i - 1, j]:
            i -= 1
        elif table[i, j] == table[i, j - 1]:
            j -= 1
        else:
            i, j = i - 1, j - 1
            partners[i] = j
    return table[-1, -1], partners


class Search:
    """The events of one type."""

    def __init__(self, samples: list[Array], weights: Array, cost: float) -> None:
        self.samples, self.weights, self.cost, self.slack = samples, weights, cost, 1e-9 * cost

    def align(self, times: Array) -> tuple[float, Array, list[Array]]:
        """The risk, each event's partners' times [n, S] or NaN, and each sample's other events."""
        risk, partners, unmatched = 0.0, np.full((len(times), len(self.samples)), np.nan), []
        for s, sample in enumerate(self.samples):
            saved, index = _align(times, sample, 2 * self.cost)
            risk += self.weights[s] * (self.cost * (len(times) + len(sample)) - saved)
            partners[:, s] = np.append(sample, np.nan)[index]
            unmatched.append(np.delete(sample, index[index >= 0]))
        return risk, partners, unmatched

    def savings(self, times: Array, partners: Array) -> Array:
        """What each event saves, against not being there."""
        return (
            np.nan_to_num(2 * self.cost - np.abs(partners - times[:, None])) @ self.weights
            - self.cost
        )

    def median(self, partners: Array, otherwise: float) -> float:
        order = np.argsort(partners)[: np.isfinite(partners).sum()]
        running = self.weights[order].cumsum()
        return (
            partners[order[np.argmax(running >= running[-1] / 2 - 1e-12)]]
            if len(order)
            else otherwise
        )

    def candidates(self, unmatched: list[Array]) -> tuple[Array, Array]:
        """Where an event could go, and what it would save by taking the nearest of each sample."""
        places = np.unique(np.concatenate(unmatched))
        nearest = [np.abs(places[:, None] - x).min(1, initial=2 * self.cost) for x in unmatched]
        return places, self.weights @ (2 * self.cost - np.array(nearest)) - self.cost

    def insertions(self, unmatched: list[Array]) -> list[float]:
        """All that save something and are too far apart to compete, best first."""
        places, savings = self.candidates(unmatched)
        chosen: list[float] = []
        # Ranked on a coarse scale, so that rounding does not settle ties.
        for n in np.argsort(-np.floor(savings / (1e3 * self.slack) + 0.37), kind="stable"):
            if savings[n] > self.slack and all(abs(places[n] - t) >= 4 * self.cost for t in chosen):
                chosen.append(places[n])
        return chosen

    def first_best(self, values: Array) -> int:
        return int(np.argmax(values >= values.max() - self.slack))

    def refine(self, times: Array, resize: bool) -> Answer:
        best = Answer(times, math.inf)
        while True:
            times = np.sort(times)
            risk, partners, unmatched = self.align(times)
            if not risk < best.risk - self.slack:
                return best
            best = Answer(times, risk)
            times = np.array([self.median(row, t) for row, t in zip(partners, times, strict=True)])
            if resize:
                kept = times[self.savings(times, partners) > -self.slack]
                times = np.append(kept, self.insertions(unmatched))

    def solve(self) -> Answer:
        counts = np.array([len(sample) for sample in self.samples])
        usual, start = int(self.weights @ counts + 0.5 + 1e-9), Answer(np.zeros(0), math.inf)
        for s in np.argsort(np.abs(counts - usual), kind="stable")[:STARTS]:
            if (risk := self.align(self.samples[s])[0]) < start.risk - self.slack:
                start = Answer(self.samples[s], risk)
        return self.refine(start.times, resize=True)

    def move_to(self, answer: Answer) -> None:
        """Also finds the neighbours with one event more and one fewer."""
        times, (_, partners, unmatched) = answer.times, self.align(answer.times)
        places, savings = self.candidates(unmatched)
        added = places[self.first_best(savings)] if len(places) else times[-1]
        self.now, self.more = answer, self.refine(np.append(times, added), resize=False)
        self.fewer = Answer(times, math.inf)
        if len(times):
            weakest = self.first_best(-self.savings(times, partners))
            self.fewer = self.refine(np.delete(times, weakest), resize=False)
        self.adding, self.removing = self.more.risk - answer.risk, self.fewer.risk - answer.risk


def _adjust(parts: list[Search], wanted: int | None, slack: float) -> None:
    """Takes the cheapest steps to the wanted length; then any step, or swap, that pays."""

    def cheapest(change: str, other_than: Search | None = None) -> Any:
        best = None
        for part in parts:
            if part is not other_than and (
                not best or getattr(part, change) < getattr(best, change) - slack
            ):
                best = part
        return best

    while parts:
        length, grow = sum(len(part.now.times) for part in parts), cheapest("adding")
        shrink = cheapest("removing", grow if length == wanted else None)
        if grow.adding < -slack if wanted is None else length < wanted:
            grow.move_to(grow.more)
        elif shrink.removing < -slack if wanted is None else length > wanted:
            shrink.move_to(shrink.fewer)
        elif wanted is not None and shrink and grow.adding + shrink.removing < -slack:
            grow.move_to(grow.more)
            shrink.move_to(shrink.fewer)
        else:
            return


def consensus(
    times: Array, types: Array, lengths: Array, weights: Array, cost: float, wanted: int | None
) -> list[tuple[float, int]]:
    """One group of samples [S, N] -> (time, type) pairs in order."""
    real = np.arange(times.shape[1]) < lengths[:, None]
    parts = {}
    for kind in np.unique(types[real]).tolist():
        own = real & (types == kind)
        parts[kind] = Search(
            [row[mask] for row, mask in zip(times, own, strict=True)], weights, cost
        )
        parts[kind].move_to(parts[kind].solve())
    _adjust(list(parts.values()), wanted, 1e-9 * cost)
    return sorted((time, kind) for kind, part in parts.items() for time in part.now.times.tolist())
