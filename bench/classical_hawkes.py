"""The classical Hawkes fit beside `tick`, and the coverage of its standard errors.

    python -m bench.classical_hawkes            # needs `pip install tick numpydoc`
    python -m bench.classical_hawkes coverage

Both sides maximise one likelihood, of sequences watched from 0 to their last event. Each starts from
its own arrays in memory, and is given the decay. `tick` is also told when it may stop.
"""

import functools
import importlib.metadata
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import optimize

import tppkernels as tk
from bench import timing
from bench.record import record, with_header
from python_models.data.sequences import Array, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.baselines.hawkes import Hawkes, HawkesSettings
from python_models.training.maximiser import Maximiser
from tppkernels import models

DECAY = 2.0
TOLERANCE = 0.01  # in log-likelihood: how near the maximum `tick` must come
MOST_ITERATIONS = 1000
REPEATS = 400  # of a simulation, for coverage


class Shape(NamedTuple):
    sequences: int
    events: int  # of each
    types: int


USUAL = Shape(200, 500, 10)
SHAPES = (
    USUAL,
    Shape(1, 100_000, 10),
    Shape(10_000, 10, 10),
    Shape(200, 500, 1),
    Shape(200, 500, 30),
)


class Estimate(NamedTuple):
    base: Array
    branching: Array
    decay: Array


def truth(types: int) -> Estimate:
    """Each type excites itself and the next: a branching ratio of 0.6."""
    itself = np.eye(types)
    branching = 0.35 * itself + 0.25 * np.roll(itself, 1, axis=1)
    return Estimate(np.linspace(0.2, 1.1, types) / types, branching, np.full(types, DECAY))


def simulate(shape: Shape, seed: int = 0) -> pd.DataFrame:
    base, branching, decay = truth(shape.types)
    process = {"base": base.tolist(), "jump": (branching * decay).tolist(), "decay": DECAY}
    return models.simulate(
        sequences=shape.sequences, events=shape.events, settings=process, seed=seed
    )


class Problem:
    def __init__(self, shape: Shape) -> None:
        log = simulate(shape)
        self.shape = shape
        self.times = log["time"].to_numpy().reshape(shape.sequences, -1)
        self.types = log["type"].astype(int).to_numpy().reshape(shape.sequences, -1)
        rows = zip(self.times, self.types, strict=True)
        self.by_type = [[times[types == k] for k in range(shape.types)] for times, types in rows]
        # An event of the unknown type opens each of our sequences at 0, and excites nothing.
        times = np.pad(self.times, ((0, 0), (1, 0)))
        types = np.pad(self.types, ((0, 0), (1, 0)), constant_values=shape.types)
        self.log = Sequences.from_lists(list(times), list(types))
        self.statistics = EventStatistics.of(self.log, shape.types)

    def likelihood(self, estimate: Estimate) -> float:
        return tk.hawkes_likelihood(*map(torch.tensor, (self.times, self.types, *estimate))).item()

    def ours(self, decay: float | None, with_errors: bool = False) -> Estimate:
        model = Hawkes(HawkesSettings(decay=decay), self.statistics)
        model.prepare(self.log)
        maximiser = Maximiser(model, self.log, self.log)
        if with_errors:
            maximiser.round(0, self.log)
        else:
            maximiser.store_in_model(maximiser.climb(0).reached.point)
        base, jump, decays = (x.double().numpy() for x in model.process().values())
        return Estimate(base, jump / decays, decays)

    def from_tick(self, coefficients: Array) -> Estimate:
        known = self.shape.types
        branching = coefficients[known:].reshape(known, known).T
        return Estimate(coefficients[:known], branching, np.full(known, DECAY))

    def _start_for_tick(self) -> Array:
        """The same as ours: half of each type's events come by themselves."""
        counts = np.bincount(self.types.ravel())
        branching = np.repeat(counts / counts.sum(), len(counts))
        return np.append(counts / self.times[:, -1].sum(), branching) / 2

    def tick_with_scipy(
        self, iterations: int, watch: Callable[[Array], None] | None = None
    ) -> Estimate:
        """Its likelihood under L-BFGS-B, since its own learner leaves the bounds on these logs."""
        from tick.hawkes import ModelHawkesExpKernLogLik

        model = ModelHawkesExpKernLogLik(DECAY, n_threads=torch.get_num_threads())
        model.fit(self.by_type, end_times=self.times[:, -1].copy())
        found = optimize.minimize(
            model.loss_and_grad,
            self._start_for_tick(),
            jac=True,
            callback=watch,
            method="L-BFGS-B",
            bounds=optimize.Bounds(1e-10, np.inf),
            options={"maxiter": iterations, "ftol": 0, "gtol": 0},
        )
        return self.from_tick(found.x)


def _enough(problem: Problem, top: float) -> int:
    """The fewest iterations with which `tick` reaches the top."""
    shortfalls = []

    def watch(coefficients: Array) -> None:
        shortfalls.append(top - problem.likelihood(problem.from_tick(coefficients)))
        if shortfalls[-1] < TOLERANCE:
            raise StopIteration

    problem.tick_with_scipy(MOST_ITERATIONS, watch)
    return len(shortfalls)


def beside_tick(shape: Shape) -> dict[str, object]:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")  # SciPy's idle threads would take the cores from tick's
    problem = Problem(shape)
    top = problem.likelihood(problem.ours(DECAY))
    iterations = _enough(problem, top)
    peer = functools.partial(problem.tick_with_scipy, iterations)
    theirs, ours, with_errors, learned = timing.best(
        peer,
        lambda: problem.ours(DECAY),
        lambda: problem.ours(DECAY, with_errors=True),
        lambda: problem.ours(None, with_errors=True),
        seconds=5,
    )
    of_truth = problem.likelihood(truth(shape.types))
    return {
        **shape._asdict(),
        "tick": importlib.metadata.version("tick"),
        "tick, s": theirs,
        "its iterations": iterations,
        "ours, s": ours,
        "tick / ours": theirs / ours,
        "our likelihood less tick's": top - problem.likelihood(peer()),
        "with standard errors, s": with_errors,
        "with decays learned too, s": learned,
        "that likelihood less the truth's": problem.likelihood(problem.ours(None)) - of_truth,
    }


def coverage(shape: Shape) -> dict[str, object]:
    """How often the truth is within 1.96 standard errors. An estimate without one is a miss."""
    true = truth(shape.types)
    hits: dict[str, list[float]] = {}
    for seed in range(REPEATS):
        found = models.fit(simulate(shape, seed), model="hawkes").parameters()
        is_near = (found.excitation - true.branching).abs() <= 1.96 * found.excitation_error
        is_zero = true.branching == 0
        shares = {
            "base": (found.base - true.base).abs() <= 1.96 * found.base_error,
            "excitation": is_near.to_numpy()[~is_zero],
            "decay": (found.decay - true.decay).abs() <= 1.96 * found.decay_error,
            "branching ratio": abs(found.branching_ratio - 0.6)
            <= 1.96 * found.branching_ratio_error,
            "true zeros not shown as effects": (is_near | (found.excitation == 0)).to_numpy()[
                is_zero
            ],
        }
        for name, share in shares.items():
            hits.setdefault(name, []).append(float(np.mean(share)))
    return {**shape._asdict(), **{name: np.mean(shares) for name, shares in hits.items()}}


def main() -> None:
    warnings.simplefilter("ignore", models.Notice)
    if sys.argv[1:] == ["coverage"]:
        name, rows = "coverage", map(coverage, (Shape(200, 100, 3), Shape(30, 50, 3)))
    else:
        name, rows = "tick", map(beside_tick, SHAPES)
    record("classical_hawkes", name, with_header(list(rows)))


if __name__ == "__main__":
    main()
