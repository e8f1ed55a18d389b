"""Long-horizon scores: each sequence's last N events are held out and forecast."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import tppkernels as tk
from python_models.data.sequences import Sequences
from python_models.errors import InputError
from python_models.events.base import EventModel
from python_models.events.trivial import ConstantRates
from python_models.forecasting.decoders import Forecast, decode
from python_models.forecasting.request import Request
from python_models.forecasting.rollout import roll_out
from python_models.training import processes

COSTS = (0.05, 0.5, 1, 1.5, 2, 3, 4)
CONSENSUS_COST = 1.5
_ROOTED = ("type_count_rmse", "gap_rmse", "count_rmse")
Sums = dict[str, np.ndarray]  # a total and a count


def hold_out(sequences: Sequences, events: int) -> tuple[Sequences, Forecast]:
    """The histories and their true futures, of the sequences that have `events` scored events.

    Such a history is known to go on. The truth is on the file's clock.
    """
    whole = sequences[np.flatnonzero(sequences.stops - sequences.firsts >= events)]
    if not len(whole):
        raise InputError(f"`horizon={events}`: no sequence has that many events to score")
    histories = replace(whole, stops=whole.stops - events, begins=None, ends=None, goes_on=True)
    index = histories.stops[:, None] + np.arange(events)
    times = torch.tensor(whole.as_stamped[index] - whole.as_stamped[index[:, :1] - 1])
    return histories, Forecast(
        times, torch.tensor(whole.types[index]).long(), torch.full((len(whole),), events)
    )


def _otd(a: Forecast, b: Forecast) -> Tensor:
    return tk.otd(*a[:2], *b[:2], COSTS, lengths_a=a.lengths, lengths_b=b.lengths).mean(1)


def _errors(
    guess: Forecast, truth: Forecast, request: Request, mean_gap: float, num_types: int
) -> dict[str, Tensor]:
    """Each metric's terms, to be averaged."""
    events, terms = truth.times.shape[1], {}
    if request.window is not None:
        guess, truth = guess.until(request.window), truth.until(request.window)
    terms["otd"] = _otd(guess, truth)
    zeros = torch.zeros(len(truth.times), num_types + 1)
    counts = [zeros.scatter_add(1, x.types, x.real().float()) for x in (guess, truth)]
    terms["type_count_rmse"] = (counts[0] - counts[1])[:, :num_types].square()
    if request.window is None:
        # Pairs of gaps, as far as the forecast goes.
        real = guess.real()[:, :events]
        own, true = (
            x.times.diff(prepend=x.times.new_zeros(len(real), 1))[:, : real.shape[1]][real]
            for x in (guess, truth)
        )
        terms["gap_rmse"] = (own - true).square()
        terms["mape"] = (100 * (own - true).abs() / true)[true > 0]
        terms["smape"] = (200 * (own - true).abs() / (own + true)).nan_to_num()
        guess, truth = guess.until(events * mean_gap), truth.until(events * mean_gap)
        terms["otd_trimmed"] = _otd(guess, truth)
    terms["count_mae"] = (guess.lengths - truth.lengths).abs()
    terms["count_rmse"] = terms["count_mae"].square()
    return terms


def _repeat(histories: Sequences, period: int, events: int) -> Forecast:
    """The last `period` gaps and types again and again; fewer if the history is shorter."""
    cycle = np.clip(histories.lengths - 1, 1, period)[:, None]
    index = histories.stops[:, None] - cycle + np.arange(events) % cycle
    stamps = histories.as_stamped
    gaps = stamps[index] - stamps[np.maximum(index - 1, histories.starts[:, None])]
    return Forecast(
        torch.tensor(gaps.cumsum(1)),
        torch.tensor(histories.types[index]).long(),
        torch.full((len(histories),), events),
    )


def _likeliest(markov: ConstantRates, histories: Sequences, events: int) -> Forecast:
    """The Markov chain's likeliest type and mean gap, step after step."""
    rates = markov.rates.cpu().double()
    following, gap = rates.argmax(1), markov.statistics.mean_gap / rates.sum(1)
    chain = [torch.tensor(histories.types[histories.stops - 1]).long()]
    for _ in range(events):
        chain.append(following[chain[-1]])
    types = torch.stack(chain, 1)
    return Forecast(
        gap[types[:, :-1]].cumsum(1), types[:, 1:], torch.full((len(histories),), events)
    )


def score(
    model: EventModel, markov: ConstantRates, sequences: Sequences, request: Request
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's scores, and those of the trivial forecasts."""
    events, window, statistics = request.events or 1, request.window, markov.statistics
    histories, truth = hold_out(sequences, events)
    limit = events if window is None else request.max_events
    windows = None
    if window is not None:  # the tick in which it closes counts whole, as it does for the truth
        windows = np.full(len(histories), window + (sequences.tick.size if sequences.tick else 0))
    # In a window, the length is part of what is scored, so the consensus chooses it.
    decoder = "free" if window is not None and request.decoder == "consensus" else request.decoder
    sums: dict[str, Sums] = {}
    for rows, futures in roll_out(
        model, histories, request.samples, limit, windows, request.seed, processes.share
    ):
        true = Forecast(*(x[rows] for x in truth))
        guesses = {
            "model": decode(
                futures,
                decoder,
                None if window else events,
                CONSENSUS_COST,
                statistics.num_types,
            ),
            "markov": _likeliest(markov, histories[rows], limit),
            "repeat": _repeat(histories[rows], events, limit),
            "nothing": true._replace(lengths=true.lengths * 0),
        }
        for name, guess in guesses.items():
            own = sums.setdefault(name, {})
            terms = _errors(guess, true, request, statistics.mean_gap, statistics.num_types)
            for metric, x in terms.items():
                own[metric] = own.get(metric, 0) + np.array([x.double().sum(), x.numel()])

    parts = [part for part in processes.gather(sums) if part]
    results: dict[str, Any] = {}
    for name, metrics in parts[0].items():
        results[name] = {"histories": len(histories)}
        for metric in sorted(metrics, key=lambda x: not x.startswith("otd")):
            total, count = sum((part[name][metric] for part in parts), np.zeros(2)).tolist()
            power = 0.5 if metric in _ROOTED else 1
            results[name][metric] = (total / count) ** power if count else None
        if window is not None:
            results[name]["censored"] = float((truth.times[:, -1] < window).double().mean())
        elif name == "nothing" or (name == "model" and request.decoder == "free"):
            results[name]["otd"] = None  # it is defined on exactly N events
    return results.pop("model"), results
