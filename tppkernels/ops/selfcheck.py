"""Compares the fast back ends with the references, on the user's own device."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from tppkernels import intensity
from tppkernels.ops import backends
from tppkernels.ops.consensus.function import consensus
from tppkernels.ops.gsm_attention.function import gsm_attention
from tppkernels.ops.hawkes_attention.function import hawkes_attention
from tppkernels.ops.otd.function import otd
from tppkernels.ops.thinning.function import thinning

Case = Callable[[str], list[Tensor]]  # a back end's results
TOLERANCES = {torch.float32: 2e-3, torch.float16: 2e-2, torch.bfloat16: 8e-2}


def _decay(rates: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda lags: 0.5 + torch.exp(-rates[..., None] * lags.abs())


def _attention(op: str, device: torch.device, dtype: torch.dtype, full: bool) -> Iterator[Case]:
    def run(second: bool, length: int, dim: int, backend: str) -> list[Tensor]:
        rand = functools.partial(torch.rand, generator=torch.Generator().manual_seed(0))
        q, k, v, probe = ((2 * rand(2, 2, length, dim) - 1).to(device, dtype) for _ in range(4))
        times = rand(2, length, dtype=torch.float64).cumsum(1).to(device)
        own = [
            (0.1 + rand((2, 3) if op == "hawkes_attention" else (2, length, 2))).to(device)
            for _ in range(3)
        ]
        leaves = [x.requires_grad_() for x in (q, k, v, *own)]
        options: dict[str, Any] = {
            "lengths": torch.tensor([length, 5], device=device),
            "backend": backend,
        }
        options |= {"causal": not second, "dropout_p": 0.2 * second}
        if op == "gsm_attention":
            out = gsm_attention(
                q, k, v, times, *own, mode="bias" if second else "product", **options
            )
        else:
            options |= {"key_phi": _decay(own[1]), "value_phi": _decay(own[2])} if second else {}
            out = hawkes_attention(
                q, k, v, times, (3 * rand(2, length)).long().to(device), _decay(own[0]), **options
            )
        return [out, *torch.autograd.grad(out, leaves, probe, materialize_grads=True)]

    for length, dim in ((37, 16), (130, 64), (65, 20), (33, 128)) if full else ((37, 16),):
        yield from (functools.partial(run, second, length, dim) for second in (False, True))


def _sequences(op: str, device: torch.device) -> Iterator[Case]:
    rand = functools.partial(torch.rand, generator=torch.Generator().manual_seed(0))
    times, types = rand(2, 8, 12).cumsum(2).to(device), (3 * rand(2, 8, 12)).long().to(device)
    if op == "otd":
        yield lambda backend: [
            otd(times[0], types[0], times[1], types[1], [0.1, 1, 3], backend=backend)
        ]
    elif op == "consensus":
        yield lambda backend: list(consensus(times, types, backend=backend))
    else:
        a, b, keys = (rand(shape).to(device) for shape in ((8, 3), (8, 3), (8, 2, 12, 3)))
        families = (
            intensity.SoftplusLinear(-a, b),
            intensity.ExpLinear(-a, b),
            intensity.ExpDecay(a, b, a),
            intensity.ExpDecay(a, -b, a, softplus=True),
            intensity.Steps(torch.arange(12.0, device=device), keys[:, 0]),
            intensity.AttentionReadout(
                keys[:, :, 0], keys, keys, times[0], types[0], _decay(b[:2]), -a
            ),
        )

        def draw(family: intensity.Intensity, backend: str) -> list[Tensor]:
            generator = torch.Generator().manual_seed(0)
            start = torch.arange(8, device=device) % 3 / 2
            return list(thinning(family, 16, start=start, generator=generator, backend=backend))

        yield from (functools.partial(draw, family) for family in families)


def _mismatch(
    op: str, case: Case, backend: str, device: torch.device, tolerance: float
) -> str | None:
    results = []
    for name in (backend, "reference"):
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            results.append([x.detach().cpu().double() for x in case(name)])
    for n, (actual, expected) in enumerate(zip(*results, strict=True)):
        wrong = ~((actual - expected).abs() <= tolerance * expected.abs().max())
        # Rounding may tip a rare draw over a threshold.
        if wrong.double().mean() > (0.03 if op == "thinning" else 0):
            return f"result {n} is off by {(actual - expected).abs().max():.3g} of {expected.abs().max():.3g}"
    return None


def failure(
    op: str, backend: str, device: torch.device, dtype: torch.dtype, full: bool = False
) -> str | None:
    """What went wrong, if anything did. It leaves the random generators as they were."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        try:
            cases = (
                _attention(op, device, dtype, full) if "attention" in op else _sequences(op, device)
            )
            verdicts = (_mismatch(op, case, backend, device, TOLERANCES[dtype]) for case in cases)
            return next(filter(None, verdicts), None)
        except Exception as error:  # a compiler or a driver can raise anything
            return f"{type(error).__name__}: {str(error).strip()[-300:]}"


def self_check(device: torch.device | str | None = None) -> dict[str, str]:
    """A verdict for each op, back end and dtype: "ok", "FAILED: ..." or "skipped: ..."."""
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    report = {}
    for op, offered in backends.OFFERED.items():
        for backend in offered:
            where = torch.device("cpu") if backend == "cpu" else device
            if reason := backends.obstacle(backend, where):
                report[f"{op} {backend}"] = f"skipped: {reason}"
                continue
            for dtype in TOLERANCES if backend == "triton" else (torch.float32,):
                problem = failure(op, backend, where, dtype, full=True)
                report[f"{op} {backend} {str(dtype).removeprefix('torch.')}"] = (
                    f"FAILED: {problem}" if problem else "ok"
                )
    return report
