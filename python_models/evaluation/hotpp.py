"""HoTPP's protocol: forecasts from many origins in each sequence, scored by T-mAP and OTD."""

import itertools
from collections import defaultdict
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field

import tppkernels as tk
from python_models.data.clock import Clock
from python_models.data.durations import Length, read_duration
from python_models.data.sequences import Sequences, ranges
from python_models.errors import InputError, notify
from python_models.evaluation import t_map
from python_models.evaluation.forecasters import MODEL, HeldOut, Means, Sampling
from python_models.events.base import EventModel
from python_models.events.baselines.trivial import ConstantRates
from python_models.events.event_model import ScoredSlots
from python_models.forecasting.decoders import decode
from python_models.forecasting.request import MAX_SAMPLES
from python_models.forecasting.slots import least_tolerance, slots_of
from python_models.settings import Record, parse
from python_models.training import processes

STRIDE = 4  # origins are after the 5th, 9th, 13th... event
TRUE_EVENTS = 32  # that must follow an origin
OTD_EVENTS = 10
WINDOW = 10.0  # HoTPP's for StackOverflow, in its unit
TOLERANCES_IN_WINDOW = 5


class Protocol(Record):
    protocol: Literal["hotpp"] = "hotpp"
    window: float = Field(gt=0)
    tolerance: float = Field(gt=0)
    samples: int = Field(128, ge=1, le=MAX_SAMPLES)
    seed: int = Field(0, ge=0, lt=2**63)

    @classmethod
    def of(
        cls,
        clock: Clock,
        window: Length | None,
        tolerance: Length | None,
        samples: int | None,
        seed: int = 0,
    ) -> "Protocol":
        if window is None and clock.is_dated:
            raise InputError("on a log with dates, HoTPP's protocol needs a `window`, such as 30d")
        size = WINDOW if window is None else read_duration(window, clock).size
        values = {"window": size, "tolerance": size / TOLERANCES_IN_WINDOW, "seed": seed}
        if tolerance is not None:
            values["tolerance"] = read_duration(tolerance, clock, "tolerance").size
        if samples is not None:
            values["samples"] = samples
        return parse(cls, values, "option")

    @property
    def cost(self) -> float:
        """Of the OTD, which so matches events up to the tolerance apart."""
        return self.tolerance / 2


def origins(sequences: Sequences) -> HeldOut:
    """Those whose following events are all scored ones."""
    last_unscored = sequences.firsts - 1 - sequences.origins
    first = np.ceil(last_unscored / STRIDE).astype(np.int64).clip(min=1)
    stop = (sequences.stops - 1 - TRUE_EVENTS - sequences.origins) // STRIDE + 1
    spans = sequences[np.repeat(np.arange(len(sequences)), np.maximum(stop - first, 0))]
    if not len(spans):
        raise InputError(
            f"HoTPP's protocol needs a sequence with {TRUE_EVENTS} events to score after its "
            f"first {STRIDE + 1}"
        )
    return HeldOut.at(spans, spans.origins + STRIDE * ranges(first, stop) + 1, TRUE_EVENTS)


def check_fits(protocol: Protocol, sequences: Sequences, clock: Clock) -> None:
    """Refuses a window that holds no event, and notes a tolerance that is too small for it.

    Both come from a bare number on a log with dates, which counts seconds.
    """
    truth = origins(sequences).truth
    in_unit = "" if clock.unit is None else f" {clock.unit}"
    if not (truth.times < protocol.window).any():
        raise InputError(
            f"no event comes within the `window` of {protocol.window:g}{in_unit} after any origin. "
            f"Half of them wait over {truth.times[:, 0].median():.3g}{in_unit}."
        )
    needed = least_tolerance(protocol.window)
    if protocol.tolerance < needed:
        notify(
            f"t_map is too low here: with a `tolerance` of {protocol.tolerance:g}{in_unit}, the "
            "forecasts cover only a part of the window. "
            f"Give {needed:.3g}{in_unit} or more"
        )


@torch.no_grad()
def _proposed_by(model: EventModel, histories: Sequences, window: float) -> ScoredSlots | None:
    slots = model.scored_slots(model.histories(histories).batch().to(model.device), window)
    return None if slots is None else ScoredSlots(slots.times.cpu(), slots.scores.cpu())


def score(
    model: EventModel, markov: ConstantRates, sequences: Sequences, protocol: Protocol
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's scores, and those of the trivial samplers."""
    histories, truth = origins(sequences)
    num_types = model.statistics.num_types
    sampling = Sampling(histories, protocol.samples, TRUE_EVENTS, protocol.seed)
    means = Means()
    rankings: dict[str, list[list[t_map.Ranking]]] = defaultdict(list)
    chunks = itertools.chain(sampling.of_model(model), sampling.of_trivial(markov))
    for name, rows, futures in chunks:
        true = truth.of(rows)
        slots = _proposed_by(model, histories[rows], protocol.window) if name == MODEL else None
        if slots is None:
            slots = slots_of(futures, protocol.window, protocol.tolerance, num_types)
        rankings[name].append(t_map.rankings(slots, true, protocol.window, protocol.tolerance))

        guess = decode(futures.first(OTD_EVENTS), "consensus", OTD_EVENTS, protocol.cost, num_types)
        next_events = true.times[:, :OTD_EVENTS], true.types[:, :OTD_EVENTS]
        distances = tk.otd(*guess[:2], *next_events, protocol.cost, lengths_a=guess.lengths)
        means.add(name, {"otd": distances})

    gathered = processes.gather(dict(rankings))
    results = {
        name: {
            "histories": len(histories),
            "t_map": t_map.t_map([part for each in gathered for part in each.get(name, [])]),
            **scores,
        }
        for name, scores in means.gathered().items()
    }
    return results.pop(MODEL), results
