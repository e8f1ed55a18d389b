"""Awkward attention problems, and the comparison of any back end with the float64 reference."""

import contextlib
import copy
import math
import os
from dataclasses import dataclass
from typing import NamedTuple
from unittest import mock

import torch

import tppkernels as tk
from tests.helpers import assert_near, event_times, fill_padding
from tppkernels.ops.runtime import native


@dataclass
class Case:
    length: int
    dim: int = 16
    batch: int = 2
    heads: int = 2
    value_dim: int | None = None
    queries: int | None = None
    ragged: bool = False
    visible: bool = False
    causal: bool = True
    dropout_p: float = 0.0
    strided: bool = False
    window: int | None = None
    max_lag: float | None = None
    key_heads: int | None = None
    packed: int | None = None  # this many sequences, in a batch of one
    masked: bool = False  # a key_padding_mask in a random pattern, beside any other padding
    next_times: bool = False
    periods: tuple = ()  # this and the next are for lag-bias attention alone
    distances: int | None = None  # entries of a position_bias
    floor: float = 1e-3  # a smaller result is judged as if it had this size
    dtype: torch.dtype = torch.float32  # of q, k and v
    repeats: int = 1  # a race may show in one run of several

    def build(self):
        """q, k, v, times and the keywords, with NaN in all padding."""
        count = self.length if self.queries is None else self.queries
        key_heads = self.key_heads or self.heads
        q = torch.randn(self.batch, self.heads, count, self.dim)
        k = torch.randn(self.batch, key_heads, self.length, self.dim)
        v = torch.randn(self.batch, key_heads, self.length, self.value_dim or self.dim)
        times = event_times(self.batch, self.length)
        options = {"causal": self.causal, "dropout_p": self.dropout_p}
        options |= {"window": self.window, "max_lag": self.max_lag}
        if self.packed:
            times, options["offsets"] = pack(times, self.packed)
        lengths = torch.full((self.batch,), self.length)
        if self.ragged:
            lengths = options["lengths"] = torch.randint(self.length + 1, (self.batch,))
            lengths[0], lengths[-1] = 0, self.length
        query_lengths = lengths
        if self.queries is not None:
            at = torch.rand(self.batch, count, dtype=torch.float64) * (self.length + 2) - 1
            query_lengths = torch.full((self.batch,), count)
            if self.visible:
                options["visible"] = (torch.rand(self.batch, count) * (lengths[:, None] + 1)).long()
                at = at.abs() / 9 + times.gather(1, (options["visible"] - 1).clamp(min=0))
            if self.ragged:
                query_lengths = options["query_lengths"] = torch.randint(count + 1, (self.batch,))
                query_lengths[-1] = count
            options["query_times"] = fill_padding(at, query_lengths, 1, math.nan)
        q = fill_padding(q, query_lengths, 2, math.nan)
        k, v = (fill_padding(x, lengths, 2, math.nan) for x in (k, v))
        times = fill_padding(times, lengths, 1, math.nan)
        if self.next_times:
            options["next_times"] = times + event_times(self.batch, self.length, 1)[..., 0]
        if self.masked:
            is_padding = options["key_padding_mask"] = torch.rand(times.shape) < 0.3
            is_padding[:, : self.length // 5] = True
            times = times.masked_fill(is_padding, math.nan)
            k, v = (x.masked_fill(is_padding[:, None, :, None], math.nan) for x in (k, v))
            if self.queries is None:
                q = q.masked_fill(is_padding[:, None, :, None], math.nan)
        if self.strided:
            q, k, v = q.transpose(1, 2).contiguous().transpose(1, 2), k.mT.contiguous().mT, v
        self.lengths, self.query_lengths = lengths, query_lengths
        q, k, v = (x.to(self.dtype) for x in (q, k, v))
        return q, k, v, times, options


def pack(times, count):
    """Cuts one row into `count` sequences, some perhaps empty, whose times start again."""
    size = times.shape[1]
    cuts = torch.randint(size + 1, (count - 1,)).sort().values
    offsets = torch.cat([cuts.new_zeros(1), cuts, cuts.new_full((1,), size)])
    parts = times.split(offsets.diff().tolist(), 1)
    return torch.cat([part - part[:, :1] for part in parts], 1), offsets


CASES = {
    **{f"L{n}": Case(n) for n in (1, 7, 16, 17, 47, 48, 49, 63, 64, 65, 130)},
    **{f"D{d}": Case(37, dim=d) for d in (1, 3, 8, 20, 64, 80)},
    "no-batch": Case(5, batch=0),
    "no-events": Case(0),
    "no-keys": Case(0, queries=3),
    "no-queries": Case(4, queries=0),
    "one-long": Case(300, batch=1, heads=1),
    "value-dim": Case(40, value_dim=5, heads=3),
    "ragged": Case(100, batch=5, ragged=True),
    "strided": Case(33, strided=True),
    "dropout": Case(70, dropout_p=0.3, ragged=True, batch=3),
    "drop-all": Case(9, dropout_p=1.0),
    "full": Case(70, causal=False, ragged=True, batch=3),
    "queries": Case(60, queries=90, ragged=True, batch=3),
    "one-query": Case(110, queries=1),
    "decode": Case(37, dim=20, queries=1, value_dim=5, batch=6, ragged=True, causal=False),
    "visible": Case(110, queries=70, visible=True, ragged=True, batch=4),
    "cross": Case(50, queries=21, causal=False, ragged=True, batch=3),
    "window": Case(150, window=20, ragged=True),
    "window-of-one": Case(20, window=1),
    "window-both-ways": Case(150, window=50, causal=False, batch=1, dropout_p=0.2),
    "max-lag": Case(140, max_lag=9.5, causal=False, ragged=True),
    "window-of-queries": Case(120, queries=70, window=9, max_lag=7.0, ragged=True),
    "decode-in-window": Case(90, queries=1, window=21, key_heads=1, batch=5, visible=True),
    "packed": Case(200, batch=1, packed=7),
    "packed-both-ways": Case(100, batch=1, packed=9, causal=False, window=8),
    "grouped": Case(70, heads=4, key_heads=2, value_dim=5, ragged=True, dropout_p=0.2),
    "masked": Case(90, masked=True, ragged=True, window=30),
    "masked-keys": Case(40, queries=21, masked=True, causal=False),
    "next-times": Case(90, next_times=True, masked=True, max_lag=25.0),
    "packed-next-times": Case(100, batch=1, packed=5, next_times=True, masked=True),
}
BIAS_CASES = {
    "periods": Case(70, periods=(1, 7.5), ragged=True, heads=4, key_heads=2),
    "periods-ahead": Case(40, periods=(0.3,), batch=1, packed=3, next_times=True),
    "positions": Case(150, distances=40, ragged=True, dropout_p=0.2),
    "one-position": Case(20, distances=1),
    "positions-both-ways": Case(100, distances=31, causal=False, masked=True, periods=(2,)),
    "positions-of-queries": Case(60, queries=30, visible=True, distances=70),
    "position-of-one-query": Case(60, queries=1, distances=25, batch=3),
}

# About ten roundings. The gradients of a lag kernel's weights are sums whose terms cancel.
HALF_TOLERANCES = {torch.float16: 1e-2, torch.bfloat16: 8e-2}


def lively_kernel(types, heads):
    """A LagKernel far from its flat start."""
    phi = tk.LagKernel(types, heads)
    with torch.no_grad():
        phi.weights[-1].mul_(10)
        phi.weights[0].mul_(2)
    return phi


class OnCpu(NamedTuple):
    """A way to run the CPU kernels. None leaves a choice as it is."""

    isa: str | None = None
    threads: int | None = None

    @contextlib.contextmanager
    def chosen(self):
        before = torch.get_num_threads()
        torch.set_num_threads(self.threads or before)
        try:
            with mock.patch.dict(os.environ, {"TPPKERNELS_ISA": self.isa} if self.isa else {}):
                yield
        finally:
            torch.set_num_threads(before)


EVERY_ISA = [OnCpu(isa) for isa in native.runnable_isas()]


def compare(op, learned, fixed, backend, tolerance, case, device="cpu", modules=None):
    """Runs op(**learned, **fixed, **modules) both ways, and compares outputs and all gradients.

    `backend` is a name, or a list of `OnCpu`, which then share one run of the slow reference.
    `tolerance` is for float32.
    """
    tolerance = HALF_TOLERANCES.get(case.dtype, tolerance)
    probe = None

    def results(name, dtype=None):
        nonlocal probe
        leaves = {k: x.detach().to(device, dtype).requires_grad_() for k, x in learned.items()}
        nets = {k: copy.deepcopy(net).to(device, dtype) for k, net in (modules or {}).items()}
        others = {k: x.to(device) if torch.is_tensor(x) else x for k, x in fixed.items()}
        torch.manual_seed(1)
        arguments = {**leaves, **others, **nets, "backend": name}
        if fixed.get("activation") == "silu":
            out, log_normalizer = op(**arguments), torch.zeros(())
        else:
            out, log_normalizer = op(**arguments, return_log_normalizer=True)
        probe = torch.randn_like(out).to(case.dtype) if probe is None else probe
        leaves |= dict(torch.nn.ModuleDict(nets).named_parameters())
        grads = torch.autograd.grad(out, list(leaves.values()), probe.to(out.dtype))
        outputs = {"out": out, "log_normalizer": log_normalizer.clamp(min=-50)}
        return outputs | dict(zip(leaves, grads, strict=True))

    def assert_as_reference(found, way):
        for name, expected in reference.items():
            # A gradient that is exactly 0 (one visible key) is judged on the scale of the inputs.
            is_zero = expected.numel() == 0 or expected.abs().max() <= 1e-9
            floor = 1 if is_zero else case.floor
            assert_near(found[name], expected, tolerance, f"{way}: {name}", floor)

    reference = results("reference", torch.float64)
    if isinstance(backend, str):
        for _ in range(case.repeats):
            assert_as_reference(results(backend), backend)
        return
    assert backend
    for way in backend:
        with way.chosen():
            assert_as_reference(results("cpu"), way)


def check_hawkes(case, backend, kernels=1, device="cpu"):
    q, k, v, times, options = case.build()
    types = fill_padding(torch.randint(3, times.shape), case.lengths, 1, 99)
    if case.queries is not None:
        own = torch.randint(3, (case.batch, case.queries))
        options["query_types"] = fill_padding(own, case.query_lengths, 1, -7)
    names = ("phi", "key_phi", "value_phi")[:kernels]
    modules = {name: lively_kernel(3, case.heads) for name in names}
    fixed = {"times": times, "types": types, **options}
    learned = {"q": q, "k": k, "v": v}
    compare(tk.hawkes_attention, learned, fixed, backend, 2e-4, case, device, modules)


def check_lag_bias(case, backend, activation, device="cpu"):
    q, k, v, times, options = case.build()
    types = fill_padding(torch.randint(3, times.shape), case.lengths, 1, 99)
    fixed = {"times": times, "types": types, "activation": activation, **options}
    modules = {"bias": lively_kernel(3, case.heads)}
    learned = {"q": q, "k": k, "v": v}
    if case.periods:
        fixed["periods"] = case.periods
        learned["amplitudes"] = torch.randn(case.heads, len(case.periods), 3, 2) / 3
    if case.distances:
        learned["position_bias"] = torch.randn(case.heads, case.distances)
    compare(tk.lag_bias_attention, learned, fixed, backend, 2e-4, case, device, modules)


def spectrum(batch, length, components, lengths):
    shape = (batch, length, components)
    parts = torch.rand(shape) * 0.3, 0.5 + 8 * torch.rand(shape), torch.randn(shape)
    return [fill_padding(x, lengths, 1, math.nan) for x in parts]


def check_gsm(case, backend, mode, components=3, device="cpu", tolerance=5e-4):
    q, k, v, times, options = case.build()
    names = ("frequency", "lengthscale", "weight")
    learned = dict(zip(names, spectrum(*times.shape, components, case.lengths), strict=True))
    if case.queries is not None:
        own = spectrum(case.batch, case.queries, components, case.query_lengths)
        learned |= {f"query_{name}": x for name, x in zip(names, own, strict=True)}
    fixed = {"times": times, "mode": mode, **options}
    learned |= {"q": q, "k": k, "v": v}
    compare(tk.gsm_attention, learned, fixed, backend, tolerance, case, device)
