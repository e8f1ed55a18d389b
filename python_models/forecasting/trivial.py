"""Forecasts that need no network. They are on the file's clock, and know no calendar."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from python_models.data.sequences import Array, Sequences
from python_models.events.baselines.trivial import ConstantRates
from python_models.forecasting.decoders import Forecast
from python_models.forecasting.futures import Futures


def repeat(histories: Sequences, period: int, events: int) -> Forecast:
    """The last `period` gaps and types again and again; fewer if the history is shorter."""
    cycle = np.clip(histories.lengths - 1, 1, period)[:, None]
    index = histories.stops[:, None] - cycle + np.arange(events) % cycle
    stamps = histories.as_stamped
    gaps = stamps[index] - stamps[np.maximum(index - 1, histories.starts[:, None])]
    types = torch.tensor(histories.types[index]).long()
    return Forecast.unpadded(torch.tensor(gaps.cumsum(1)), types)


def likeliest(markov: ConstantRates, histories: Sequences, events: int) -> Forecast:
    """The Markov chain's likeliest type and mean gap, step after step."""
    rates = markov.rates.cpu().double()
    following = rates.argmax(1)
    mean_gaps = markov.statistics.mean_gap / rates.sum(1)
    chain = [torch.tensor(histories.types[histories.stops - 1]).long()]
    for _ in range(events):
        chain.append(following[chain[-1]])
    types = torch.stack(chain, 1)
    return Forecast.unpadded(mean_gaps[types[:, :-1]].cumsum(1), types[:, 1:])


class NextEvents(NamedTuple):
    """One more event of every future, [B, S]."""

    gaps: Array
    types: Array


Sampler = Callable[[ConstantRates, Sequences, int, np.random.Generator], Iterator[NextEvents]]


def sampled_markov(
    markov: ConstantRates, histories: Sequences, samples: int, rng: np.random.Generator
) -> Iterator[NextEvents]:
    """Draws from the Markov chain, whose rates depend on the last type alone."""
    rates = markov.rates.cpu().double().numpy()
    totals = rates.sum(1)
    num_types = rates.shape[1]
    # Row k's shares fill the stretch from k to k + 1, so one search draws from any row.
    cumulative_shares = (rates / totals[:, None]).cumsum()
    types = np.repeat(histories.types[histories.stops - 1, None], samples, 1).astype(np.int64)
    while True:
        gaps = rng.exponential(markov.statistics.mean_gap / totals[types])
        places = np.searchsorted(cumulative_shares, types + rng.random(types.shape))
        types = (places - num_types * types).clip(0, num_types - 1)
        yield NextEvents(gaps, types)


def resampled_past(
    markov: ConstantRates, histories: Sequences, samples: int, rng: np.random.Generator
) -> Iterator[NextEvents]:
    """Each sequence's own events with their gaps, at random.

    The chain stands in if time never moved, and for a type that it does not know.
    """
    stamps = histories.as_stamped
    stops = histories.stops[:, None]
    firsts = np.minimum(histories.starts[:, None] + 1, stops - 1)
    has_gaps = stamps[stops - 1] > stamps[histories.starts[:, None]]
    for stand_in in sampled_markov(markov, histories, samples, rng):
        index = rng.integers(firsts, stops, stand_in.gaps.shape)
        is_known = histories.types[index] < markov.statistics.num_types
        yield NextEvents(
            gaps=np.where(has_gaps, stamps[index] - stamps[index - 1], stand_in.gaps),
            types=np.where(has_gaps & is_known, histories.types[index], stand_in.types),
        )


SAMPLERS: dict[str, Sampler] = {"sampled_markov": sampled_markov, "resampled_past": resampled_past}


def futures_of(draws: Iterator[NextEvents], limit: int, window: float = np.inf) -> Futures:
    """Up to `limit` events of each future, as far as they lie within `window`."""
    times: list[Array] = []
    types: list[Array] = []
    for draw in draws:
        previous = times[-1] if times else 0
        times.append(draw.gaps + previous)
        types.append(draw.types)
        if len(times) == limit or times[-1].min() > window:
            break
    all_times = torch.tensor(np.stack(times, -1))
    all_types = torch.tensor(np.stack(types, -1)).long()
    inside = all_times <= window
    return Futures(
        times=all_times * inside,
        types=all_types * inside,
        lengths=inside.sum(-1),
        weights=torch.ones_like(all_times[..., 0]),
    )
