"""Attention problems, each as calls that run one forward and backward pass."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

import tppkernels as tk

Calls = dict[str, Callable[[], object]]
HAWKES_SHAPES = {
    "Taxi": (256, 38, 10, 8),
    "StackOverflow": (256, 101, 22, 4),
    "Long": (4, 1024, 16, 8),
}
GSM_SHAPES = {"Short": (64, 96), "Long": (4, 1024)}
BUCKETS = 128
GROUPS = (2, 4, 8)  # of sequences of like lengths, with a call of SDPA for each


def _passes(forwards: dict[str, Callable[[], Tensor]], leaves: list[Tensor]) -> Calls:
    probe = torch.randn_like(leaves[0])

    def both(forward: Callable[[], Tensor]) -> Callable[[], object]:
        def run() -> object:
            grads = torch.autograd.grad(forward(), leaves, probe, allow_unused=True)
            if probe.is_cuda:
                torch.cuda.synchronize()
            return grads

        return run

    return {name: both(forward) for name, forward in forwards.items()}


def _problem(batch: int, heads: int, length: int, dim: int, device: str) -> tuple[Tensor, ...]:
    torch.manual_seed(0)
    q, k, v = (
        torch.randn(batch, heads, length, dim, device=device, requires_grad=True) for _ in range(3)
    )
    return (
        q,
        k,
        v,
        torch.empty(batch, length, dtype=torch.float64, device=device).exponential_().cumsum(1),
    )


def _lengths(batch: int, length: int, ragged: bool, device: str) -> Tensor | None:
    return torch.linspace(length, length // 2, batch, device=device).long() if ragged else None


def _ragged_sdpa(q: Tensor, k: Tensor, v: Tensor, lengths: Tensor, causal: bool) -> Calls:
    """The ways in which SDPA can serve right-padded sequences, longest first: both passes of each.

    Masks are made beforehand, and so are the groups: each is a tensor of its own, cut to its longest
    sequence. Without a mask, padding is harmless only to a causal call.
    """

    def in_groups(count: int, masked: bool) -> Callable[[], object]:
        groups = []
        for rows in torch.arange(len(lengths), device=q.device).chunk(count):
            size = int(lengths[rows].max())
            heads = [x.detach()[rows, :, :size].contiguous().requires_grad_() for x in (q, k, v)]
            is_real = torch.arange(size, device=q.device) < lengths[rows, None, None, None]
            mask = torch.zeros_like(is_real, dtype=q.dtype).masked_fill(~is_real, -torch.inf)
            groups.append((heads, mask if masked else None))
        leaves = [x for heads, _ in groups for x in heads]
        probes = [torch.randn_like(heads[0]) for heads, _ in groups]

        def run() -> object:
            outs = [
                scaled_dot_product_attention(*heads, mask, is_causal=causal)
                for heads, mask in groups
            ]
            grads = torch.autograd.grad(outs, leaves, probes)
            if q.is_cuda:
                torch.cuda.synchronize()
            return grads

        return run

    forms = {"sdpa": in_groups(1, masked=not causal)}
    for count in GROUPS:
        if count < len(lengths):
            forms[f"sdpa in {count} groups"] = in_groups(count, masked=not causal)
    forms["sdpa by sequence"] = in_groups(len(lengths), masked=False)
    return forms


def hawkes(
    batch: int,
    length: int,
    types: int,
    width: int = 8,
    dim: int = 64,
    heads: int = 2,
    ragged: bool = False,
    device: str = "cpu",
    window: int | None = None,
) -> Calls:
    """Causal. Ours builds its table and the table's gradient in every call."""
    q, k, v, times = _problem(batch, heads, length, dim, device)
    kinds = torch.randint(types, (batch, length), device=device)
    phi = tk.LagKernel(types, heads, width).to(device)
    lengths = _lengths(batch, length, ragged, device)

    timeline = functools.cache(lambda: tk.Timeline(times, kinds, lengths))

    def eager() -> Tensor:
        return tk.hawkes_attention(q, k, v, times, kinds, phi, backend="reference")

    forwards = {
        "ours": lambda: tk.hawkes_attention(
            q, k, v, times, kinds, phi, lengths=lengths, window=window
        ),
        "timeline": lambda: tk.hawkes_attention(q, k, v, timeline(), None, phi, window=window),
        "sdpa": lambda: scaled_dot_product_attention(q, k, v, is_causal=True),
        "eager": eager,
        "compiled": lambda: torch.compile(eager)(),
    }
    calls = _passes(forwards, [q, k, v, *phi.parameters()])
    return calls if lengths is None else calls | _ragged_sdpa(q, k, v, lengths, causal=True)


def lag_bias(
    batch: int,
    length: int,
    dim: int = 64,
    heads: int = 2,
    device: str = "cpu",
    window: int | None = None,
) -> Calls:
    """Causal, with one type and a softmax.

    The peer looks a learned bias up for each pair, in buckets of log lag, and hands SDPA the dense
    mask. Its buckets are found beforehand, as several layers could share them. "given mask" leaves
    the lookup out too: the mask itself is the parameter.
    """
    q, k, v, times = _problem(batch, heads, length, dim, device)
    bias = tk.LagKernel(1, heads, start=0).to(device)
    forwards = {
        "ours": lambda: tk.lag_bias_attention(q, k, v, times, None, bias, window=window),
        "sdpa": lambda: scaled_dot_product_attention(q, k, v, is_causal=True),
    }
    if window is not None:  # a dense mask would not fit
        return _passes(forwards, [q, k, v, *bias.parameters()])

    lags = times[:, :, None] - times[:, None]
    buckets = (8 * lags.abs().log1p()).long().clamp(max=BUCKETS - 1).flatten()
    is_later = torch.ones(length, length, dtype=torch.bool, device=device).triu(1)
    by_bucket = torch.zeros(heads, BUCKETS, device=device, requires_grad=True)

    def dense_mask() -> Tensor:
        mask = by_bucket.index_select(1, buckets).view(heads, batch, length, length)
        return mask.transpose(0, 1).masked_fill(is_later, -torch.inf)

    given = dense_mask().detach().contiguous().requires_grad_()
    forwards["dense mask"] = lambda: scaled_dot_product_attention(q, k, v, dense_mask())
    forwards["given mask"] = lambda: scaled_dot_product_attention(q, k, v, given)
    return _passes(forwards, [q, k, v, *bias.parameters(), by_bucket, given])


def gsm(
    batch: int,
    length: int,
    components: int = 4,
    dim: int = 32,
    heads: int = 4,
    ragged: bool = False,
    device: str = "cpu",
    window: int | None = None,
) -> Calls:
    """Not causal, in product mode."""
    q, k, v, times = _problem(batch, heads, length, dim, device)
    times, lengths = times / length, _lengths(batch, length, ragged, device)
    spectrum = [
        (0.2 + torch.rand(batch, length, components, device=device)).requires_grad_()
        for _ in range(3)
    ]

    timeline = functools.cache(lambda: tk.Timeline(times, None, lengths))

    def eager() -> Tensor:
        return tk.gsm_attention(q, k, v, times, *spectrum, backend="reference")

    forwards = {
        "ours": lambda: tk.gsm_attention(q, k, v, times, *spectrum, lengths=lengths, window=window),
        "timeline": lambda: tk.gsm_attention(q, k, v, timeline(), *spectrum, window=window),
        "sdpa": lambda: scaled_dot_product_attention(q, k, v),
        "eager": eager,
        "compiled": lambda: torch.compile(eager)(),
    }
    calls = _passes(forwards, [q, k, v, *spectrum])
    return calls if lengths is None else calls | _ragged_sdpa(q, k, v, lengths, causal=False)
