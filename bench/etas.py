"""The temporal ETAS model on the San Jacinto catalogue: python -m bench.etas.

The rate is mu + the sum over earlier quakes of K exp(alpha m) (lag + c)^-p. It is fitted to the
training split by maximum likelihood, and scored as our models are.
"""

import warnings

import torch
from torch import Tensor

import python_models as jobs
from bench.data import DATA
from bench.experiments import QUAKES
from bench.record import record
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.events.parts.scan import linear_scan

# A power of the lag is an integral of exponentials, which a scan sums in linear time.
LOG_DECAYS = torch.arange(-26, 20, 0.5, dtype=torch.float64)
START = (0.0, -4.0, 0.0, -8.0, 0.0)  # the logs of mu, K, alpha, c and p


def log_likelihoods(logs: Tensor, times: Tensor, magnitudes: Tensor) -> Tensor:
    """[n - 1]: of each quake from the second on."""
    mu, size, alpha, c, p = logs.exp()
    decays = LOG_DECAYS.exp()
    weights = torch.exp(p * LOG_DECAYS - c * decays - p.lgamma()) * (LOG_DECAYS[1] - LOG_DECAYS[0])
    exponents = -times.diff(prepend=times[:1])[:, None] * decays
    productivity = size * torch.exp(alpha * (magnitudes - magnitudes[0]))
    states = linear_scan(
        exponents.exp()[None], productivity[None, :, None].expand(1, -1, len(decays))
    )[0, :-1]
    rates = mu + (states * exponents[1:].exp()) @ weights
    integrals = mu * times.diff() - (states * exponents[1:].expm1() / decays) @ weights
    return rates.log() - integrals


def main() -> None:
    warnings.simplefilter("ignore", jobs.Notice)
    options = ReadOptions(**QUAKES, features=["magnitude"])
    data = load_events(DATA / "logs/san-jacinto.csv", options)
    times = torch.tensor(data.sequences.times)
    magnitudes = torch.tensor(data.sequences.features[:, 0]).double()
    trained = int(data.splits["train"].stops[0])
    logs = torch.tensor(START, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([logs], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = -log_likelihoods(logs, times[:trained], magnitudes[:trained]).mean()
        value.backward()
        return value

    optimizer.step(loss)
    terms = log_likelihoods(logs.detach(), times, magnitudes)
    score = terms[data.splits["test"].scored() - 1].mean().item()
    header = ["test log_likelihood", "mu", "K", "alpha", "c", "p"]
    record("etas", "etas", [header, [score, *logs.exp().tolist()]])


if __name__ == "__main__":
    main()
