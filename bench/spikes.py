"""Whether a likelihood rests on spikes finer than the data's clock: python -m bench.spikes.

Each test gap is moved at random within the clock's step. A gain from such a spike would vanish.
"""

import warnings
from dataclasses import replace

import numpy as np

import python_models as jobs
from bench.accuracy import fitted
from bench.experiments import EVENTS, Experiment
from bench.record import record
from python_models.data.sequences import Sequences
from python_models.evaluation import next_event
from python_models.jobs.reader import RunReader


def _spread(sequences: Sequences, grain: float) -> Sequences:
    rng = np.random.default_rng(0)
    times = sequences.times.copy()
    for start, stop in zip(sequences.starts, sequences.stops, strict=True):
        gaps = np.diff(times[start:stop]) + grain * rng.uniform(-0.5, 0.5, stop - start - 1)
        times[start + 1 : stop] = times[start] + np.abs(gaps).cumsum()
    return replace(sequences, times=times)


def _row(name: str) -> list[object]:
    run, source = fitted(Experiment("default", name, "hawkes-attention"))
    test = RunReader.of(run).read(source).splits["test"]
    grain = run.model.statistics.grain
    scores = [
        next_event.score(run.model, x)["log_likelihood"] for x in (test, _spread(test, grain))
    ]
    return [name, grain, *scores, scores[0] - scores[1]]


def main() -> None:
    warnings.simplefilter("ignore", jobs.Notice)
    rows = map(_row, [*EVENTS, "taobao-pickle", "amazon-partial"])
    header = ["data", "clock's step", "log_likelihood", "with gaps moved", "cost"]
    record("spikes", "spikes", [header, *rows])


if __name__ == "__main__":
    main()
