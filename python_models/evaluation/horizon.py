"""Long-horizon scores: each sequence's last N events are held out and forecast."""

import itertools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

import tppkernels as tk
from python_models import notes
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.errors import InputError
from python_models.evaluation.forecasters import MODEL, HeldOut, Means, Sampling, Scores
from python_models.events.base import EventModel
from python_models.events.baselines.trivial import ConstantRates
from python_models.forecasting import trivial
from python_models.forecasting.decoders import Forecast, decode, time_quantiles
from python_models.forecasting.futures import Futures
from python_models.forecasting.request import Request

COSTS = (0.05, 0.5, 1, 1.5, 2, 3, 4)
SUITED_GAPS = (0.001, 50)  # the mean gaps at which those costs can tell forecasts apart
CONSENSUS_COST = 1.5
LEVEL = 0.8  # of the intervals whose coverage is scored
# In a window, for each event held out. A past of one burst would fill it with thousands.
MOST_TRIVIAL_EVENTS = 4
_ROOT_MEAN_SQUARES = ("type_count_rmse", "gap_rmse", "count_rmse")


def hold_out(sequences: Sequences, events: int) -> HeldOut:
    """The last `events` of each sequence that has so many scored events."""
    long_enough = sequences[np.flatnonzero(sequences.stops - sequences.firsts >= events)]
    if not len(long_enough):
        raise InputError(f"`horizon={events}`: no sequence has that many events to score")
    return HeldOut.at(long_enough, long_enough.stops - events, events)


def misfit_of_costs(mean_gap: float) -> str | None:
    """Why `otd` tells little on data with this mean gap, if so."""
    if SUITED_GAPS[0] <= mean_gap <= SUITED_GAPS[1]:
        return None
    return (
        f"otd tells little here: its costs suit gaps near 1, and the mean gap is {mean_gap:.3g}. "
        "Fit in a unit near that gap (`time_unit`)"
    )


def _otd(a: Forecast, b: Forecast) -> Tensor:
    """[B]: the mean over `COSTS`."""
    by_cost = tk.otd(
        a.times, a.types, b.times, b.types, COSTS, lengths_a=a.lengths, lengths_b=b.lengths
    )
    return by_cost.mean(1)


def _gaps(forecast: Forecast) -> Tensor:
    times = forecast.times
    return times.diff(prepend=times.new_zeros(len(times), 1))


def _gap_errors(guess: Forecast, truth: Forecast) -> dict[str, Tensor]:
    """Compares the n-th gap with the true n-th gap, as far as the forecast goes."""
    real = guess.real()[:, : truth.times.shape[1]]
    steps = real.shape[1]
    guessed_gaps = _gaps(guess)[:, :steps][real]
    true_gaps = _gaps(truth)[:, :steps][real]
    errors = (guessed_gaps - true_gaps).abs()
    return {
        "gap_rmse": errors.square(),
        "mape": (100 * errors / true_gaps)[true_gaps > 0],
        "smape": (200 * errors / (guessed_gaps + true_gaps)).nan_to_num(),
    }


def _type_counts(forecast: Forecast, num_types: int) -> Tensor:
    """[B, K]. Events of a type that the model does not know are left out."""
    zeros = torch.zeros(len(forecast.times), num_types + 1)
    return zeros.scatter_add(1, forecast.types, forecast.real().float())[:, :-1]


def _errors(
    guess: Forecast, truth: Forecast, window: float | None, statistics: EventStatistics
) -> dict[str, Tensor]:
    """Each metric's terms, to be averaged."""
    if window is not None:
        guess = guess.until(window)
        truth = truth.until(window)
    distances = {"otd": _otd(guess, truth)}
    num_types = statistics.num_types
    type_miscounts = _type_counts(guess, num_types) - _type_counts(truth, num_types)
    errors = {"type_count_rmse": type_miscounts.square()}
    if window is None:
        errors |= _gap_errors(guess, truth)
        # The remaining metrics are of the time that this many events usually take.
        usual_time = truth.times.shape[1] * statistics.mean_gap
        guess = guess.until(usual_time)
        truth = truth.until(usual_time)
        distances["otd_trimmed"] = _otd(guess, truth)
    miscounts = (guess.lengths - truth.lengths).abs()
    return distances | errors | {"count_mae": miscounts, "count_rmse": miscounts.square()}


def _covered(futures: Futures, truth: Forecast) -> Tensor:
    """[B, N]: whether each true time lies in its step's interval, as `forecast` gives it."""
    low, high = time_quantiles(futures.padded(truth.times.shape[1]), (1 - LEVEL) / 2)
    slack = 1e-6 * truth.times  # a time on a tick may differ from that tick by rounding
    return (low <= truth.times + slack) & (truth.times - slack <= high)


def _with_roots_taken(means: Scores) -> Scores:
    return {
        metric: mean**0.5 if metric in _ROOT_MEAN_SQUARES and mean is not None else mean
        for metric, mean in means.items()
    }


def score(
    model: EventModel, markov: ConstantRates, sequences: Sequences, request: Request
) -> tuple[Scores, dict[str, Scores]]:
    """The model's scores, and those of the trivial forecasts."""
    events = request.events or 1
    window = request.window
    statistics = markov.statistics
    histories, truth = hold_out(sequences, events)
    if misfit := misfit_of_costs(statistics.mean_gap):
        notes.remark(misfit)
    limit = events if window is None else request.max_events
    sampling = Sampling(histories, request.samples, limit, request.seed, window)
    # In a window, the length is part of what is scored, so the consensus chooses it.
    decoder = "free" if window is not None and request.decoder == "consensus" else request.decoder
    length = None if window else events

    means = Means()
    for rows in sampling.chunks():
        true_events = truth.of(rows)
        guesses = {
            "markov": trivial.likeliest(markov, histories[rows], limit),
            "repeat": trivial.repeat(histories[rows], events, limit),
            "nothing": true_events._replace(lengths=torch.zeros_like(true_events.lengths)),
        }
        for name, guess in guesses.items():
            means.add(name, _errors(guess, true_events, window, statistics))
    trivial_limit = min(limit, MOST_TRIVIAL_EVENTS * events)
    of_trivial = replace(sampling, limit=trivial_limit).of_trivial(markov)
    for name, rows, futures in itertools.chain(sampling.of_model(model), of_trivial):
        on_device = futures.to(model.device)
        guess = decode(on_device, decoder, length, CONSENSUS_COST, statistics.num_types).on_cpu()
        means.add(name, _errors(guess, truth.of(rows), window, statistics))
        if window is None:
            means.add(name, {"coverage": _covered(futures, truth.of(rows))})

    results: dict[str, Scores] = {}
    for name, averaged in means.gathered().items():
        scores: Scores = {"histories": len(histories), **_with_roots_taken(averaged)}
        has_free_length = decoder == "free" and name in (MODEL, *trivial.SAMPLERS)
        if window is not None:
            scores["censored"] = float((truth.times[:, -1] < window).double().mean())
        elif name == "nothing" or has_free_length:
            scores["otd"] = None  # it is defined on exactly N events
        results[name] = scores
    return results.pop(MODEL), results
