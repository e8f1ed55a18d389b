"""Jobs that are timed inside a process, on either side of bench/released.py.

It prints where its packages are, and then the job's time in seconds for each line that it reads.
It may use only what the released commit has too.
"""

import copy
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

import tppkernels as tk
from python_models import load_run
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.evaluation.horizon import CONSENSUS_COST, COSTS, hold_out
from python_models.forecasting.decoders import decode
from python_models.forecasting.rollout import roll_out

EVENTS = 20
CACHED = 50  # events in the cache, and then steps
SECONDS = 0.5  # of a turn, unless one call takes longer


def otd(taxi: str, pairs: str) -> Callable[[], object]:
    """Random pairs of the sequences' last events."""
    _, truth = hold_out(load_events(Path(taxi), ReadOptions()).sequences, EVENTS)
    torch.manual_seed(0)
    a, b = torch.randint(len(truth.times), (2, int(pairs)))
    sides = truth.times[a], truth.types[a], truth.times[b], truth.types[b]
    return lambda: tk.otd(*sides, COSTS)


def forecast(taxi: str, run: str, histories: str, samples: str) -> Callable[[], object]:
    """What follows the first test sequences, decoding included."""
    model = load_run(run).model
    sequences = load_events(Path(taxi), ReadOptions()).splits["test"][: int(histories)]
    return lambda: [
        decode(futures, "consensus", EVENTS, CONSENSUS_COST, model.statistics.num_types)
        for _, futures in roll_out(model, sequences, int(samples), EVENTS)
    ]


def hawkes_attention(*sizes: str) -> Callable[[], object]:
    """Both passes, on Poisson times and with a new LagKernel."""
    batch, heads, length, dim, types = map(int, sizes)
    torch.manual_seed(0)
    q, k, v = (torch.randn(batch, heads, length, dim, requires_grad=True) for _ in range(3))
    times = torch.empty(batch, length, dtype=torch.float64).exponential_().cumsum(1)
    marks = torch.randint(types, times.shape)
    phi = tk.LagKernel(types, heads)
    leaves = [q, k, v, *phi.parameters()]
    grad = torch.randn_like(q)
    return lambda: torch.autograd.grad(
        tk.hawkes_attention(q, k, v, times, marks, phi), leaves, grad
    )


def cached_steps(kind: str, rows: str) -> Callable[[], object]:
    """All steps from a cache that one pass has filled, so that what the first sets up counts too."""
    torch.manual_seed(0)
    layer = {
        "Hawkes": lambda: tk.HawkesAttention(64, 2, num_types=10),
        "lag bias": lambda: tk.LagBiasAttention(64, 2),
        "GSM": lambda: tk.GSMAttention(64, 2, causal=True),
    }[kind]()
    shape = (int(rows), 2 * CACHED)
    times = torch.empty(shape, dtype=torch.float64).exponential_().cumsum(1)
    events = [torch.randn(*shape, 64), times]
    if kind == "Hawkes":
        events.append(torch.randint(10, shape))
    steps = [[x[:, n : n + 1] for x in events] for n in range(CACHED, 2 * CACHED)]
    filled = tk.Cache()
    with torch.no_grad():
        layer(*[x[:, :CACHED] for x in events], cache=filled)

    @torch.no_grad()
    def call() -> None:
        cache = copy.copy(filled)
        for step in steps:
            layer(*step, cache=cache)

    return call


def least_seconds(call: Callable[[], object]) -> float:
    times: list[float] = []
    while sum(times) < SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    job, *arguments = sys.argv[1:]
    jobs = {each.__name__: each for each in (otd, forecast, hawkes_attention, cached_steps)}
    call = jobs[job](*arguments)
    print(Path(tk.__file__).resolve().parents[1], flush=True)
    for _ in sys.stdin:
        print(least_seconds(call), flush=True)


if __name__ == "__main__":
    main()
