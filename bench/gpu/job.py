"""The stage `job`: fits Taxi and forecasts 20 events on the GPU's kernels, beside the CPU."""

import collections
import contextlib
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import pandas as pd
import torch

import python_models as jobs
import tppkernels as tk
from bench.gpu import interpreting, taxi
from bench.gpu.run import Figures, Run
from python_models.graphs.captured import CapturedStep
from python_models.graphs.pool import GraphPool
from tests.device.host_draws import drawing_as_the_cpu
from tppkernels.ops.runtime import compiling, native, precision, probes

EVENTS = 20
CPU_THREADS = 2
BOTH_PASSES = ("forward", "backward_for_queries", "backward_for_keys")
ROLL_OUT = ("forward", "decode", "thinning")

# How far the GPU may be from the CPU.
WITH_THE_SAME_WEIGHTS = 1e-4  # in the log-likelihood of an event, and in the RMSE in hours
IN_GRADIENTS = 2e-3  # as a share of the largest
WITH_THE_SAME_DRAWS = 2e-5  # as a share of a gap, at the median
WITH_OTHER_DRAWS = 0.02  # as a share of the figure
AFTER_ANOTHER_FIT = 0.01  # in the log-likelihood. Seeds differ by about 0.002


def main(run: Run) -> None:
    warnings.simplefilter("error", tk.BackendWarning)
    warnings.filterwarnings("ignore", "(?!compiling)", jobs.Notice)  # the guesses of columns
    warnings.filterwarnings("error", ".* without CUDA graphs", jobs.Notice)
    torch.set_num_threads(CPU_THREADS)
    with tempfile.TemporaryDirectory() as empty_cache:  # so that it compiles as for a new user
        os.environ["TRITON_CACHE_DIR"] = empty_cache
        _run_steps(run)


def _run_steps(run: Run) -> None:
    job = None
    with run.attempt("fit") as figures:
        job = _Job(run, figures)
    if job is None:
        return
    steps = {
        "forecast": job.forecast,
        "futures": job.draw_futures,
        "scores": job.score,
        "gradients": job.differentiate,
        "fit on the CPU": job.fit_on_cpu,
    }
    for name, step in steps.items():
        with run.attempt(name) as figures:
            step(figures)


class _Job:
    """It begins by fitting on the GPU."""

    def __init__(self, run: Run, figures: Figures) -> None:
        self.run = run
        self.task = taxi.task_of(run)
        self.gpu = str(interpreting.device_of(run))
        with self._on_gpu(figures, BOTH_PASSES):
            self.fitted = jobs.fit(self.task.data, settings=self.task.settings, device=self.gpu)
        figures["epochs"] = len(self.fitted.history)
        self._require_replays(figures)

    def _require_replays(self, figures: Figures) -> None:
        if not (figures["graph_replays"] or self.run.is_rehearsal):  # which has no graphs
            raise AssertionError("no CUDA graph was replayed")

    @contextlib.contextmanager
    def _on_gpu(self, figures: Figures, kernels: tuple[str, ...]) -> Iterator[None]:
        """The block must launch these kernels. Its launches, graphs and compiling go into `figures`.

        A kernel in a CUDA graph counts once, when it is captured.
        """
        compiled: list[compiling.Compilation] = []
        with (
            interpreting.gpu_kernels(self.run),
            compiling.listening(compiled.append),
            _counting_launches() as launches,
            _counting_graphs(figures),
        ):
            yield
        figures["launches"] = dict(launches)
        figures["kernels_compiled"] = len(compiled)
        figures["compile_seconds"] = round(sum(kernel.seconds for kernel in compiled), 1)
        if missing := set(kernels) - set(launches):
            raise AssertionError(f"these kernels never ran: {sorted(missing)}")

    def _timed_forecast(self, device: str) -> tuple[pd.DataFrame, float]:
        start = time.perf_counter()
        task = self.task
        table = self.fitted.forecast(
            task.histories, events=EVENTS, samples=task.samples, device=device
        )
        return table, time.perf_counter() - start

    def forecast(self, figures: Figures) -> None:
        """Of every sequence. The first on a GPU compiles, so a second is timed."""
        with self._on_gpu(figures, (*ROLL_OUT, "consensus")):
            table, seconds = self._timed_forecast(self.gpu)
            if not self.run.is_rehearsal:
                _, seconds = self._timed_forecast(self.gpu)
        self._require_replays(figures)
        expected, cpu_seconds = self._timed_forecast("cpu")
        _add_times(figures, "forecast_seconds", seconds, cpu_seconds)
        _compare(figures, "rows", len(table), len(expected), limit=0)
        for name, measure in {"mean_span": _mean_span, "commonest_type": _commonest_type}.items():
            cpu = measure(expected)
            _compare(figures, name, measure(table), cpu, WITH_OTHER_DRAWS * cpu)

    def draw_futures(self, figures: Figures) -> None:
        """From the same random numbers. A forecast's averages would hide a small fault."""
        histories = self.task.histories
        asked = {"events": 5, "samples": 4, "raw": True}
        with self._on_gpu(figures, ROLL_OUT), drawing_as_the_cpu():
            gpu = _gaps(self.fitted.forecast(histories, device=self.gpu, **asked))
        cpu = _gaps(self.fitted.forecast(histories, device="cpu", **asked))
        error = float((gpu / cpu - 1).abs().median())  # rounding may send a rare future elsewhere
        figures |= {"median_error": error, "limit": WITH_THE_SAME_DRAWS}
        if not error <= WITH_THE_SAME_DRAWS:
            raise AssertionError(f"the drawn gaps differ from the CPU's by {error:.1e}")

    def score(self, figures: Figures) -> None:
        """The same weights on the test split: the next event, and the next 20."""
        asked = {"horizon": EVENTS, "samples": self.task.samples}
        with self._on_gpu(figures, ROLL_OUT):
            gpu = self.fitted.evaluate(device=self.gpu, **asked)
        cpu = self.fitted.evaluate(device="cpu", **asked)
        for name in ("log_likelihood", "rmse"):
            _compare(figures, name, gpu[name], cpu[name], WITH_THE_SAME_WEIGHTS)
        _compare(figures, "otd", gpu["otd"], cpu["otd"], WITH_OTHER_DRAWS * cpu["otd"])

    def _gradients(self, device: str) -> dict[str, torch.Tensor]:
        """Without dropout, whose masks a GPU draws otherwise. cuDNN needs the training mode."""
        task = self.task._replace(settings=self.task.settings | {"dropout": 0})
        trainer, rows = taxi.new_trainer(task, torch.device(device))
        torch.seed()  # so that in a rehearsal too, no two calls draw alike
        model = trainer.model.train()
        model.load_state_dict(self.fitted.model.state_dict())
        with precision.cudnn_as_exact_as_products():
            model.loss(rows.batch().to(model.device)).backward()
        return {name: weights.grad.cpu() for name, weights in model.named_parameters()}

    def differentiate(self, figures: Figures) -> None:
        """One batch, at the fitted weights. Training would hide a gradient that is a little off."""
        with self._on_gpu(figures, BOTH_PASSES):
            gpu = self._gradients(self.gpu)
        cpu = self._gradients("cpu")
        least_size = 1e-3 * max(grad.abs().max() for grad in cpu.values())
        errors = {
            name: float((gpu[name] - grad).abs().max() / grad.abs().max().clamp(min=least_size))
            for name, grad in cpu.items()
        }
        figures["limit"] = IN_GRADIENTS
        figures["worst_error"] = max(errors.values())
        if wrong := {name: error for name, error in errors.items() if not error <= IN_GRADIENTS}:
            raise AssertionError(f"these gradients differ from the CPU's: {wrong}")

    def fit_on_cpu(self, figures: Figures) -> None:
        on_cpu = jobs.fit(self.task.data, settings=self.task.settings, device="cpu")
        _add_times(figures, "epoch_seconds", _epoch_seconds(self.fitted), _epoch_seconds(on_cpu))
        gpu, cpu = (fit.evaluate(device="cpu")["log_likelihood"] for fit in (self.fitted, on_cpu))
        _compare(figures, "log_likelihood", gpu, cpu, AFTER_ANOTHER_FIT)


@contextlib.contextmanager
def _counting_launches() -> Iterator[collections.Counter[str]]:
    """Of our Triton and CUDA kernels, by name. Those of a first use's check are left out."""
    from tppkernels.ops.triton_loops import programs  # only now: see `gpu_kernels`

    launches: collections.Counter[str] = collections.Counter()
    run_programs = programs.run
    run_on_cuda = native.Launch._run_on_cuda

    def count(kernel: str) -> None:
        if probes.running_trial() is None:
            launches[kernel] += 1

    def counted_programs(
        kernel: programs.triton.JITFunction, *place: object, **arguments: object
    ) -> programs.Compiled:
        count(kernel.__name__)
        return run_programs(kernel, *place, **arguments)

    def counted_cuda(launch: native.Launch, kernel: str) -> None:
        count(kernel)
        run_on_cuda(launch, kernel)

    with (
        mock.patch.object(programs, "run", counted_programs),
        mock.patch.object(native.Launch, "_run_on_cuda", counted_cuda),
    ):
        yield launches


@contextlib.contextmanager
def _counting_graphs(figures: Figures) -> Iterator[None]:
    counts = {"graphs_captured": 0, "graph_replays": 0}

    def counted(name: str, method: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object) -> object:
            counts[name] += 1
            return method(*arguments)

        return call

    with (
        mock.patch.object(GraphPool, "capture", counted("graphs_captured", GraphPool.capture)),
        mock.patch.object(CapturedStep, "replay", counted("graph_replays", CapturedStep.replay)),
    ):
        yield
    figures |= counts


def _gaps(futures: pd.DataFrame) -> pd.Series:
    """Between the events of each raw future."""
    return futures["time"].diff()[futures["step"] > 1]


def _mean_span(forecast: pd.DataFrame) -> float:
    """From a sequence's first forecast event to its last."""
    times = forecast.groupby(forecast.columns[0])["time"]
    return float((times.max() - times.min()).mean())


def _commonest_type(forecast: pd.DataFrame) -> float:
    """Its mean chance."""
    return float(forecast.filter(like="p(").mean().max())


def _epoch_seconds(fitted: jobs.Run) -> float:
    return statistics.median(epoch["seconds"] for epoch in fitted.history)


def _add_times(figures: Figures, name: str, gpu: float, cpu: float) -> None:
    figures[name] = {"gpu": gpu, "cpu": cpu, "cpu_threads": CPU_THREADS, "speed_up": cpu / gpu}


def _compare(figures: Figures, name: str, gpu: float, cpu: float, limit: float) -> None:
    figures[name] = {"gpu": gpu, "cpu": cpu, "limit": limit}
    if not abs(gpu - cpu) <= limit:
        raise AssertionError(f"{name} is {gpu} on the GPU, and {cpu} on the CPU")
