"""Whether a fitted model recovers a known kernel: python -m bench.recovery."""

import statistics
import warnings

import numpy as np
import torch

import python_models as jobs
from bench import kernels
from bench.accuracy import fitted
from bench.experiments import ENCODERS, SEEDS, encoder_experiment
from bench.record import record
from python_models.data.sequences import Sequences
from python_models.jobs.reader import RunReader
from tppkernels import HawkesAttention

LAGS = np.linspace(0.25, 20, 80)
PROBES = 64  # histories of noise, into which a cause is put
PROBE_LENGTH = 30.0


def _type_numbers(run: jobs.Run) -> dict[str, int]:
    return {name: n for n, name in enumerate(run.manifest.data.vocabulary["types"])}


@torch.no_grad()
def _rate_of_effects(run: jobs.Run, histories: list[np.ndarray], cause: float | None) -> float:
    """At the time PROBE_LENGTH, after noise at these times, and perhaps one cause."""
    numbers = _type_numbers(run)
    times = [np.sort(np.append(x, [] if cause is None else cause)) for x in histories]
    types = [np.where(x == cause, numbers["cause"], numbers["noise"]) for x in times]
    batch = Sequences.from_lists(times, types).batch()
    model = run.model
    unit = model.statistics.mean_gap
    tau = ((PROBE_LENGTH - batch.times) / unit).float()[..., None]
    rates = model.law(model.scope(batch)).rates(tau)[..., 0, numbers["effect"]]
    return float(rates.gather(1, batch.lengths[:, None] - 1).mean()) / unit


def implied_kernel(run: jobs.Run) -> np.ndarray:
    """How much one cause, each of LAGS ago, adds to the model's rate of effects."""
    rng = np.random.default_rng(0)
    counts = 1 + rng.poisson(kernels.RATES["noise"] * PROBE_LENGTH, PROBES)
    histories = [rng.uniform(0, PROBE_LENGTH, count) for count in counts]
    rates = [_rate_of_effects(run, histories, PROBE_LENGTH - lag) for lag in LAGS]
    return np.array(rates) - _rate_of_effects(run, histories, None)


@torch.no_grad()
def phi_of(run: jobs.Run, kind: str) -> np.ndarray:
    """[layers x heads, LAGS]: the kernels of this type."""
    lags = torch.tensor(LAGS / run.model.statistics.mean_gap).float()
    layers = [module for module in run.model.modules() if isinstance(module, HawkesAttention)]
    return torch.cat([layer.phi(lags)[:, _type_numbers(run)[kind]] for layer in layers]).numpy()


def _true_log_likelihood(kernel: str) -> float:
    """Per event of the validation split."""
    run, source = fitted(encoder_experiment(kernel, "hawkes", 0))
    valid = RunReader.of(run).read(source).splits["valid"]
    names = np.array(list(_type_numbers(run)))
    spans = map(slice, valid.starts, valid.stops)
    total = sum(
        kernels.true_log_likelihood(kernel, valid.times[x], names[valid.types[x]]) for x in spans
    )
    return total / valid.count


def _true_kernel(kernel: str) -> np.ndarray:
    return kernels.EFFECTS * kernels.KERNELS[kernel].pdf(LAGS)


def _runs(kernel: str, encoder: str, has_lstm: bool) -> list[jobs.Run]:
    return [fitted(encoder_experiment(kernel, encoder, seed, has_lstm))[0] for seed in SEEDS]


def _error(kernel: str, runs: list[jobs.Run]) -> float:
    """Of the implied kernel, relative to the true one's size. Finding no effect scores 1."""
    truth = _true_kernel(kernel)
    errors = [np.linalg.norm(implied_kernel(run) - truth) for run in runs]
    return statistics.fmean(errors) / float(np.linalg.norm(truth))


def _likeness(kernel: str, runs: list[jobs.Run], kind: str) -> float:
    """The best absolute correlation of any head's phi of this type with the true kernel."""
    truth = _true_kernel(kernel)
    correlations = [np.corrcoef(truth, phi_of(run, kind))[0, 1:] for run in runs]
    return statistics.fmean(np.abs(each).max() for each in correlations)


def _row(kernel: str, has_lstm: bool) -> list[object]:
    runs = {encoder: _runs(kernel, encoder, has_lstm) for encoder in ENCODERS}
    errors = [_error(kernel, seeds) for seeds in runs.values()]
    # Noise sets off nothing, so its phi shows how much likeness comes from smoothness alone.
    likenesses = [_likeness(kernel, runs["hawkes"], kind) for kind in ("cause", "noise")]
    return [kernel, has_lstm, _true_log_likelihood(kernel), *errors, *likenesses]


def main() -> None:
    warnings.simplefilter("ignore", jobs.Notice)
    errors = [f"error of {encoder}" for encoder in ENCODERS]
    header = ["kernel", "LSTM", "true log_likelihood", *errors, "phi of cause", "phi of noise"]
    rows = [_row(kernel, has_lstm) for has_lstm in (True, False) for kernel in kernels.KERNELS]
    record("recovery", "kernels", [header, *rows])


if __name__ == "__main__":
    main()
