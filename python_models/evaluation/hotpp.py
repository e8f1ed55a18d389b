"""HoTPP's protocol: forecasts from many origins in each sequence, scored by T-mAP and OTD."""

import itertools
from collections import defaultdict
from typing import Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

import tppkernels as tk
from python_models import notes
from python_models.data.durations import Length, read_duration
from python_models.data.sequences import Sequences, ranges
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError
from python_models.evaluation import t_map
from python_models.evaluation.forecasters import MODEL, HeldOut, Means, Sampling, Scores
from python_models.events.abilities import ProposesSlots
from python_models.events.base import EventModel
from python_models.events.baselines.trivial import ConstantRates
from python_models.events.outputs import ScoredSlots
from python_models.forecasting.decoders import Forecast, decode
from python_models.forecasting.futures import Futures
from python_models.forecasting.request import MAX_SAMPLES
from python_models.forecasting.rollout import in_sight
from python_models.forecasting.slots import least_tolerance, slots_of
from python_models.settings import Record, parse
from python_models.training import processes

STRIDE = 4  # origins are after the 5th, 9th, 13th... event
TRUE_EVENTS = 32  # that must follow an origin
OTD_EVENTS = 10
WINDOW = 10.0  # HoTPP's for StackOverflow, in its unit
TOLERANCES_IN_WINDOW = 5


class Protocol(Record):
    """The protocol's options. `window` and `tolerance` are in the data's unit of time."""

    protocol: Literal["hotpp"] = "hotpp"
    window: float = Field(gt=0)
    tolerance: float = Field(gt=0)
    samples: int = Field(128, ge=1, le=MAX_SAMPLES)
    seed: int = Field(0, ge=0, lt=2**63)

    @classmethod
    def of(
        cls,
        time_style: TimeStyle,
        window: Length | None,
        tolerance: Length | None,
        samples: int | None,
        seed: int = 0,
    ) -> "Protocol":
        if window is None and time_style.is_dated:
            raise InputError("on a log with dates, HoTPP's protocol needs a `window`, such as 30d")
        size = WINDOW if window is None else read_duration(window, time_style).size
        values = {"window": size, "tolerance": size / TOLERANCES_IN_WINDOW, "seed": seed}
        if tolerance is not None:
            values["tolerance"] = read_duration(tolerance, time_style, "tolerance").size
        if samples is not None:
            values["samples"] = samples
        return parse(cls, values, "option")

    @property
    def cost(self) -> float:
        """The OTD's cost of an unmatched event, at which it matches events up to `tolerance` apart."""
        return self.tolerance / 2


def origins(sequences: Sequences) -> HeldOut:
    """The history at every origin whose next `TRUE_EVENTS` events are all scored ones."""
    # Origin n of a sequence is after its event number n * STRIDE, counted from 0.
    last_unscored = sequences.firsts - 1 - sequences.origins
    last_with_truth = sequences.stops - 1 - TRUE_EVENTS - sequences.origins
    first = np.ceil(last_unscored / STRIDE).astype(np.int64).clip(min=1)
    stop = last_with_truth // STRIDE + 1
    origin_counts = np.maximum(stop - first, 0)
    spans = sequences[np.repeat(np.arange(len(sequences)), origin_counts)]
    if not len(spans):
        raise InputError(
            f"HoTPP's protocol needs a sequence with {TRUE_EVENTS} events to score after its "
            f"first {STRIDE + 1}"
        )
    history_stops = spans.origins + STRIDE * ranges(first, stop) + 1
    return HeldOut.at(spans, history_stops, TRUE_EVENTS)


def check_fits(protocol: Protocol, sequences: Sequences, time_style: TimeStyle) -> None:
    """Refuses a window that holds no event, and notes a tolerance that is too small for it.

    Both come from a bare number on a log with dates, which counts seconds.
    """
    truth = origins(sequences).truth
    in_unit = "" if time_style.unit is None else f" {time_style.unit}"
    if not (truth.times < protocol.window).any():
        raise InputError(
            f"no event comes within the `window` of {protocol.window:g}{in_unit} after any origin. "
            f"Half of them wait over {truth.times[:, 0].median():.3g}{in_unit}."
        )
    needed = least_tolerance(protocol.window)
    if protocol.tolerance < needed:
        notes.warn(
            f"t_map is too low here: with a `tolerance` of {protocol.tolerance:g}{in_unit}, the "
            "forecasts cover only a part of the window. "
            f"Give {needed:.3g}{in_unit} or more"
        )


@torch.no_grad()
def _proposed_by(model: EventModel, histories: Sequences, window: float) -> ScoredSlots | None:
    """The model's slots, if it proposes events without drawing them."""
    if not isinstance(model, ProposesSlots):
        return None
    batch = in_sight(model, histories).batch().to(model.device)
    slots = model.scored_slots(batch, window)
    return None if slots is None else ScoredSlots(slots.times.cpu(), slots.scores.cpu())


def _otd(futures: Futures, truth: Forecast, cost: float, num_types: int) -> Tensor:
    """The distance from the consensus of the futures to the truth, over the next `OTD_EVENTS`."""
    guess = decode(futures.first(OTD_EVENTS), "consensus", OTD_EVENTS, cost, num_types)
    true_times = truth.times[:, :OTD_EVENTS]
    true_types = truth.types[:, :OTD_EVENTS]
    return tk.otd(guess.times, guess.types, true_times, true_types, cost, lengths_a=guess.lengths)


def score(
    model: EventModel, markov: ConstantRates, sequences: Sequences, protocol: Protocol
) -> tuple[Scores, dict[str, Scores]]:
    """The model's scores, and those of the trivial samplers."""
    histories, truth = origins(sequences)
    num_types = model.statistics.num_types
    sampling = Sampling(histories, protocol.samples, TRUE_EVENTS, protocol.seed)
    means = Means()
    rankings: dict[str, list[list[t_map.Ranking]]] = defaultdict(list)
    chunks = itertools.chain(sampling.of_model(model), sampling.of_trivial(markov))
    for name, rows, futures in chunks:
        true_events = truth.of(rows)
        slots = _proposed_by(model, histories[rows], protocol.window) if name == MODEL else None
        if slots is None:
            slots = slots_of(futures, protocol.window, protocol.tolerance, num_types)
        by_type = t_map.rankings(slots, true_events, protocol.window, protocol.tolerance)
        rankings[name].append(by_type)
        means.add(name, {"otd": _otd(futures, true_events, protocol.cost, num_types)})

    by_process = processes.gather(dict(rankings))
    results: dict[str, Scores] = {}
    for name, scores in means.gathered().items():
        parts = [part for of_process in by_process for part in of_process.get(name, [])]
        results[name] = {"histories": len(histories), "t_map": t_map.t_map(parts), **scores}
    return results.pop(MODEL), results
